"""Deciding one step: who is waited for, who covers, and what the sum is."""
