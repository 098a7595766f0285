"""The solver's process and its supervisor. Nothing here imports rclpy."""
