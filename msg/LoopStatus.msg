# The verdict on one loop or GNSS fix. Sent when it is reached, and again whenever it changes.

uint8 ACCEPTED=0                        # in the map
uint8 REJECTED=1                        # judged false; later evidence can still bring it in
uint8 WAITING=2                         # its poses have not arrived yet
uint8 REPEATED=3                        # the same as an earlier one, which `reason` names; not counted twice
uint8 REFUSED=4                         # cannot be used, and will not be looked at again

uint8 SOURCE_LOOP_CLOSURE=0
uint8 SOURCE_EDGE=1
uint8 SOURCE_FIX=2

std_msgs/Header header                  # stamp: when the verdict was published; frame_id: the map frame
uint64 id                               # names this measurement to ~/override_loop
uint8 source                            # the topic it came from

builtin_interfaces/Time from_stamp      # as sent on loop_closure; for an edge, the times of its keys where known
builtin_interfaces/Time to_stamp
uint64 key_from                         # as sent on edge; otherwise 0
uint64 key_to

uint8 status
bool accepted                           # whether the measurement is in the map
float64 chi2                            # squared, whitened residual when it was judged; NaN if it has not been
string reason                           # a phrase for people
