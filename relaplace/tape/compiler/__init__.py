"""From a trace to a program: simplify it, differentiate it, and put it in order."""
