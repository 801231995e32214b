"""What the back ends for SMB1 and SMB2 have in common.

The two protocols have different messages, but the same model of a file system, which is that of
Windows: names ignore case, an open file blocks renames, locks are mandatory and never merge, and no
write goes to the end of a file by itself. The work of making that look like POSIX is done here, and
nothing in this package builds a message. Each protocol subclasses `BaseShare`, `BaseFile` and
`BaseBackend`, and fills in their abstract methods.

Read share.py first, and then open.py, which has the life cycle of an open file. file.py and
backend.py build on those two, and mutations.py makes, links and renames names. The other modules
each solve one problem: translating names, attributes and errors, appending safely, and turning
POSIX locks into SMB locks. acl_carrier.py, cifs_xattrs.py and details.py deal with ACLs.
"""
