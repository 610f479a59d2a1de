(* What the blocks of one axis share. Only they may change it. *)
TYPE AG_AXIS_REF : ARRAY[0..39] OF DINT; END_TYPE

(* Holding registers 0 to 9 of the axis's unit. *)
TYPE AG_COMMAND_BLOCK : ARRAY[0..9] OF WORD; END_TYPE

(* Holding registers 100 to 131 of the axis's unit. *)
TYPE AG_STATUS_BLOCK : ARRAY[0..31] OF WORD; END_TYPE

(* What the blocks of one group share. Only they may change it. *)
TYPE AG_GROUP_REF : ARRAY[0..70] OF DINT; END_TYPE

(* The group's holding registers from 0: 10, and 6 more for each member. *)
TYPE AG_GROUP_COMMAND_BLOCK : ARRAY[0..99] OF WORD; END_TYPE

(* Holding registers 100 to 115 of the group's unit. *)
TYPE AG_GROUP_STATUS_BLOCK : ARRAY[0..15] OF WORD; END_TYPE
