"""The namespace: looking names up, listing folders, and making, renaming and removing names.

Read lookups.py first. A lookup is answered from the inode table, from a cached listing
(folder_cache.py, listing.py) or by the server. readdir.py hands listings to the kernel.

Changes are in creation.py, removal.py, renaming.py and metadata.py. A change to a name is sent
inside `NameEditor.changing` (editor.py), and is then applied to the cached listing, so that the
folder need not be listed again. If it fails, the listing is no longer believed.

The other modules make up for the ways in which servers differ from a local disk:

- They may not let an open file be removed or replaced (silly_renames.py, displaced.py).
- They may ignore case, or hold a name in another Unicode form (spelling.py, equivalents.py,
  case_clashes.py). The name that a program gives can thus differ from the "stored" name, and
  requests always use the stored one.
- Another client can replace a file between its lookup and its open (estale_retry.py).
"""
