"""The checks that change what is counted, where the data prove the change right. Each says what it did in a notice.

Those that only look are in `checks`.
"""
