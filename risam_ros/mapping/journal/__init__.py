"""The records on disk.

A journal is a SQLite database with `PRAGMA application_id` 0x7269534D ("riSM") and its version, now 5, in
`PRAGMA user_version`. Rows are only ever added, to the one table `records`:

    seq     1, 2, 3... with no gaps: the order to apply them in
    map     the map's number, from 1
    kind    one of the names in `record_text.py`, each of which stands for a class of `model/records.py`
    data    that class's fields as a JSON object, with NaN and Infinity where a front end sent them
    crc     the CRC-32 of `data` in UTF-8

Times are nanoseconds. A pose is [x, y, z, qx, qy, qz, qw]. A covariance is a list of rows in ROS order, in the frame at
the `to` end. A `measurement` is a `Loop`, `Edge` or `Fix` of `model/inputs.py`, with a `kind` of its own. Verdicts and
corrected poses are not stored, since they follow from the records. Nor are loops refused or repeated on arrival.

Version 1 lacks the kinds `guess` and `noise_settings`, and the fields `assumed`, `from_sensor` and `to_sensor`, so its
covariances count as stated. Versions 1 and 2 lack the field `algorithm`, so their maps are the default's.
Versions 1 to 3 lack the kind `sighting`. Versions 1 to 4 lack the kind `steady_settings`, and the fields `via`,
`ages_s` and `to_body`, so no delay is found in their loops.
`test/mapping/journal` has a file of each version, which every later release must open.
"""
