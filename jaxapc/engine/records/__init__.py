"""The record path: blocks of individual records, for fits whose cells would be too many."""
