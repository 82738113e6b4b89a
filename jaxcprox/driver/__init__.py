"""The outer loop, the certificate, the rules that set a status, and sequences of solves."""
