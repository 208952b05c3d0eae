"""A loop's file, and the migrations from its earlier formats."""
