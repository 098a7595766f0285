"""The node's process: subscriptions, publishers, services and the journal's writer."""
