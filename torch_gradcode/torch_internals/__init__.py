"""Every private name of torch that the package uses, and every difference between torch's versions.

tests/torch_internals has a test of what each is relied on for.
"""
