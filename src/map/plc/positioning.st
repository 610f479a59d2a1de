(* Moves a modulo axis to a position, the way that is chosen. *)
FUNCTION_BLOCK AG_MoveModulo
VAR_INPUT
    Execute : BOOL;
    Position : LREAL;
    Velocity : LREAL; (* 0: the one in the gateway's file *)
    Acceleration : LREAL; (* 0: the one in the gateway's file *)
    Direction : UINT; (* 0 shortest, 1 positive, 2 negative *)
END_VAR
VAR_IN_OUT
    Axis : AG_AXIS_REF;
END_VAR
VAR_OUTPUT
    Done : BOOL;
    Busy : BOOL;
    CommandAborted : BOOL;
    Error : BOOL;
    ErrorID : WORD;
END_VAR
VAR
    Request : AG_Command;
END_VAR
Request(Trigger := Execute, Code := 5, Goal := Position, Speed := Velocity, Slope := Acceleration, Choice := 0,
    Way := UINT_TO_DINT(Direction), Shared := Axis);
Done := Request.Done;
Busy := Request.Busy;
CommandAborted := Request.Aborted;
Error := Request.Error;
ErrorID := Request.ErrorID;
END_FUNCTION_BLOCK

(* Moves to a preset. *)
FUNCTION_BLOCK AG_MoveToPreset
VAR_INPUT
    Execute : BOOL;
    Preset : UINT; (* its number *)
    Velocity : LREAL; (* 0: the preset's, or else the axis's *)
    Acceleration : LREAL; (* 0: the one in the gateway's file *)
    Direction : UINT; (* on a modulo axis: 0 shortest, 1 positive, 2 negative *)
END_VAR
VAR_IN_OUT
    Axis : AG_AXIS_REF;
END_VAR
VAR_OUTPUT
    Done : BOOL;
    Busy : BOOL;
    CommandAborted : BOOL;
    Error : BOOL;
    ErrorID : WORD;
END_VAR
VAR
    Request : AG_Command;
END_VAR
Request(Trigger := Execute, Code := 13, Goal := 0.0, Speed := Velocity, Slope := Acceleration, Choice := UINT_TO_DINT(Preset),
    Way := UINT_TO_DINT(Direction), Shared := Axis);
Done := Request.Done;
Busy := Request.Busy;
CommandAborted := Request.Aborted;
Error := Request.Error;
ErrorID := Request.ErrorID;
END_FUNCTION_BLOCK

(* At rest and homed, stores the present position in a preset. It is done once that is on the gateway's disk. *)
FUNCTION_BLOCK AG_TeachPreset
VAR_INPUT
    Execute : BOOL;
    Preset : UINT; (* its number *)
END_VAR
VAR_IN_OUT
    Axis : AG_AXIS_REF;
END_VAR
VAR_OUTPUT
    Done : BOOL;
    Busy : BOOL;
    CommandAborted : BOOL; (* it may be stored all the same *)
    Error : BOOL;
    ErrorID : WORD;
END_VAR
VAR
    Request : AG_Command;
END_VAR
Request(Trigger := Execute, Code := 14, Goal := 0.0, Speed := 0.0, Slope := 0.0, Choice := UINT_TO_DINT(Preset), Way := 0,
    Shared := Axis);
Done := Request.Done;
Busy := Request.Busy;
CommandAborted := Request.Aborted;
Error := Request.Error;
ErrorID := Request.ErrorID;
END_FUNCTION_BLOCK
