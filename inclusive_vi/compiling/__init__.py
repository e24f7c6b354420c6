"""Tracing, and a function of one draw as vectorised C++, built in about a second.

Inductor, which compiles the update, needs over ten seconds to start and to compile even a small density: longer
than the whole fit of a hierarchical model should take.
"""
