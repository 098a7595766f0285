"""The least-squares map of the measurements that are in, kept up to date on a skeleton of the poses."""
