"""Files to panels."""
