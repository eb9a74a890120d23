"""What an audit settles before its first fit."""
