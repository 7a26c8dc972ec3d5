"""What the daemon remembers: the records, the store, and the files that users import and export."""
