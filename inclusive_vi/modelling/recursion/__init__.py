"""`scan`: a recursion whose step is traced once, differentiated as a loop, and compiled with its loop."""
