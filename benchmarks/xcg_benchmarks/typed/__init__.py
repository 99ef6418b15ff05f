"""Tables as people type them and papers print them.

`cells/` gets the cells out of a file. The modules here decide what they mean.
"""
