"""How work is carried out: counted, limited, journalled and shared out.

The numbers of a run do not depend on where, or in which order, its work is done.
"""
