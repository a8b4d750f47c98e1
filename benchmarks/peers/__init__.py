"""One adapter for each peer. Its `FORMS` are honest ways to count births and deaths; the harness keeps the fastest.

Each form takes a file and the columns to group by, and returns those columns, `events` and `exposure`.
"""
