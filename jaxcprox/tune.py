import os
P = dict(grow=4., extra=2., cap=1., eta=.01, restore_beta=.03, spread=1., r0=1., rgrow=3., armijo=.01, kappa=2., mufall=.3, lin=.9, exit=.1, cgd=1e-8, cgmax=.1, corr=5, debug=0, damp0=1., shrink=.4, dmin=1., restart=2, sfl=1e-2, longest=10., fl=1e-8, mucap=1e30, patient=1e3, uk=10., ufloor=1e-4,
 wc=1e-2, wv=1e-3, band=10., slack=10., rounds=10, lrounds=1, ctol=1e-4, credit=0., junk=0., rsoft=1e-3, srtol=1e-6, floor=100., neg=1e30, dmax=1e4)
P.update(eval(f"dict({os.environ.get('P','')})"))
