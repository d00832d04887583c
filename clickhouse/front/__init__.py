"""ClickHouse's HTTP interface in front of the embedded engine, for the local stack.

It refuses whatever a real server refuses, so that code which works here works there too.
"""
