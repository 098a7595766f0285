"""The scan front end as a node. It starts the back end as a process of its own. Start at node.py."""
