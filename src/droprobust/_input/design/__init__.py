"""Rows, designs and sizes."""
