"""The one model of how odometry and judged measurements err. The review fits it, and the gate reads it."""
