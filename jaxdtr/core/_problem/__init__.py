"""The engine, opened: the steps from which a user writes a method, and the running of one."""
