"""The files of a bag as topics and bytes.

`rosbags` decodes the messages. Its file readers are not used, because they refuse a whole bag over one odd topic or a
missing footer, and miss what is in SQLite's write-ahead log.
"""
