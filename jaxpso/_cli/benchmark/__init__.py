"""`jaxpso benchmark`: known answers and rates on this machine's device, as a report to paste.

Start with `command`.
"""
