"""Odometry into keyframes: finding jumps and restarts, and looking up past poses."""
