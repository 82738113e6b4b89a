"""Large sparse problems, against IPOPT."""
