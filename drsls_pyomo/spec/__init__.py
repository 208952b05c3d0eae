"""The frozen, validated design problem, and the ways to make one."""
