(* Enables the axis, and disables it when Enable falls. One for each axis.
   After a fault or a broken link it waits for AG_Reset. *)
FUNCTION_BLOCK AG_Power
VAR_INPUT
    Enable : BOOL;
END_VAR
VAR_IN_OUT
    Axis : AG_AXIS_REF;
END_VAR
VAR_OUTPUT
    Status : BOOL; (* the axis is enabled, and this PLC's *)
    Error : BOOL;
    ErrorID : WORD;
END_VAR
VAR
    SwitchOn : AG_Command;
    SwitchOff : AG_Command;
    WasEnabled : BOOL;
    WasWanted : BOOL;
    Wanted : BOOL;
    SeenResets : DINT;
    Due : BOOL;
    Disabling : BOOL;
    Tries : BOOL;
    Leaves : BOOL;
    Cause : DINT;
END_VAR
Axis[9 (*PowerOff*)] := BOOL_TO_DINT(NOT Enable);
(* Not at a start with Enable off: a servo would drop its load. *)
Leaves := NOT Enable AND (WasEnabled OR Leaves);
WasEnabled := Enable;
SwitchOff(Trigger := Leaves, Code := 2, Goal := 0.0, Speed := 0.0, Slope := 0.0, Choice := 0, Way := 0, Shared := Axis);

Disabling := Axis[32 (*Disable*)] = 5 OR Axis[32 (*Disable*)] = 1;
Wanted := Enable AND Axis[14 (*Control*)] <> 0;
IF NOT Wanted OR NOT WasWanted OR SeenResets <> Axis[11 (*Resets*)] THEN
    Due := Wanted;
    Tries := FALSE;
ELSIF Due AND Axis[8 (*Ready*)] <> 0 AND NOT Disabling THEN
    Tries := Axis[2 (*State*)] = 1;
    Due := Axis[2 (*State*)] = 0 OR Axis[2 (*State*)] = 7;
END_IF;
WasWanted := Wanted;
SeenResets := Axis[11 (*Resets*)];
SwitchOn(Trigger := Tries, Code := 1, Goal := 0.0, Speed := 0.0, Slope := 0.0, Choice := 0, Way := 0, Shared := Axis);

Cause := 0;
IF NOT Enable THEN
    Cause := WORD_TO_DINT(SwitchOff.ErrorID);
ELSIF Axis[0 (*Trouble*)] <> 0 OR Axis[1 (*Linked*)] = 0 THEN
    Cause := Axis[0 (*Trouble*)];
ELSIF Axis[12 (*Outranked*)] <> 0 THEN
    Cause := 11;
ELSIF Axis[2 (*State*)] = 0 THEN
    Cause := 3;
ELSIF Axis[2 (*State*)] = 7 THEN
    Cause := 5;
ELSIF Axis[2 (*State*)] = 1 AND Wanted AND NOT Due AND NOT SwitchOn.Busy THEN
    Cause := 4;
    IF SwitchOn.Error THEN
        Cause := WORD_TO_DINT(SwitchOn.ErrorID);
    END_IF;
END_IF;
Status := Axis[8 (*Ready*)] <> 0 AND Axis[2 (*State*)] >= 2 AND Axis[2 (*State*)] <= 6 AND NOT Disabling AND NOT SwitchOn.Busy;
Error := Cause <> 0;
ErrorID := DINT_TO_WORD(Cause);
END_FUNCTION_BLOCK

(* Clears a fault, and the Error of AG_Axis. *)
FUNCTION_BLOCK AG_Reset
VAR_INPUT
    Execute : BOOL;
END_VAR
VAR_IN_OUT
    Axis : AG_AXIS_REF;
END_VAR
VAR_OUTPUT
    Done : BOOL;
    Busy : BOOL;
    Error : BOOL;
    ErrorID : WORD;
END_VAR
VAR
    Request : AG_Command;
END_VAR
Request(Trigger := Execute, Code := 3, Goal := 0.0, Speed := 0.0, Slope := 0.0, Choice := 0, Way := 0, Shared := Axis);
Done := Request.Done;
Busy := Request.Busy;
Error := Request.Error;
ErrorID := Request.ErrorID;
END_FUNCTION_BLOCK

(* Finds the reference, and calls it the file's home_position. *)
FUNCTION_BLOCK AG_Home
VAR_INPUT
    Execute : BOOL;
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
Request(Trigger := Execute, Code := 4, Goal := 0.0, Speed := 0.0, Slope := 0.0, Choice := 0, Way := 0, Shared := Axis);
Done := Request.Done;
Busy := Request.Busy;
CommandAborted := Request.Aborted;
Error := Request.Error;
ErrorID := Request.ErrorID;
END_FUNCTION_BLOCK

(* Moves to a position; a modulo axis goes the shortest way. *)
FUNCTION_BLOCK AG_MoveAbsolute
VAR_INPUT
    Execute : BOOL;
    Position : LREAL;
    Velocity : LREAL; (* 0: the one in the gateway's file *)
    Acceleration : LREAL; (* 0: the one in the gateway's file *)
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
Request(Trigger := Execute, Code := 5, Goal := Position, Speed := Velocity, Slope := Acceleration, Choice := 0, Way := 0, Shared := Axis);
Done := Request.Done;
Busy := Request.Busy;
CommandAborted := Request.Aborted;
Error := Request.Error;
ErrorID := Request.ErrorID;
END_FUNCTION_BLOCK

(* Moves by a signed distance. *)
FUNCTION_BLOCK AG_MoveRelative
VAR_INPUT
    Execute : BOOL;
    Distance : LREAL;
    Velocity : LREAL; (* 0: the one in the gateway's file *)
    Acceleration : LREAL; (* 0: the one in the gateway's file *)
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
Request(Trigger := Execute, Code := 6, Goal := Distance, Speed := Velocity, Slope := Acceleration, Choice := 0, Way := 0, Shared := Axis);
Done := Request.Done;
Busy := Request.Busy;
CommandAborted := Request.Aborted;
Error := Request.Error;
ErrorID := Request.ErrorID;
END_FUNCTION_BLOCK

(* Runs until something ends it. Execute falling does not. *)
FUNCTION_BLOCK AG_MoveVelocity
VAR_INPUT
    Execute : BOOL;
    Velocity : LREAL; (* signed *)
    Acceleration : LREAL; (* 0: the one in the gateway's file *)
END_VAR
VAR_IN_OUT
    Axis : AG_AXIS_REF;
END_VAR
VAR_OUTPUT
    InVelocity : BOOL; (* it has come within a tenth of it *)
    Done : BOOL; (* a soft limit has ended it *)
    Busy : BOOL;
    CommandAborted : BOOL;
    Error : BOOL;
    ErrorID : WORD;
END_VAR
VAR
    Request : AG_Command;
    Executed : BOOL;
    Aim : LREAL;
    Off : LREAL;
END_VAR
Request(Trigger := Execute, Code := 7, Goal := 0.0, Speed := Velocity, Slope := Acceleration, Choice := 0, Way := 0, Shared := Axis);
Done := Request.Done;
Busy := Request.Busy;
CommandAborted := Request.Aborted;
Error := Request.Error;
ErrorID := Request.ErrorID;
IF Execute AND NOT Executed THEN
    Aim := Velocity;
    InVelocity := FALSE;
END_IF;
Executed := Execute;
Off := AG_Decode(Bits := Axis[6 (*Velocity*)], Places := Axis[7 (*Places*)]) - Aim;
InVelocity := Busy AND (InVelocity OR (Axis[2 (*State*)] = 5 AND 100.0 * Off * Off <= Aim * Aim));
END_FUNCTION_BLOCK

(* Runs while one of its two inputs is on, within the soft limits.
   Each jog needs a new press, after the last one has come to rest. *)
FUNCTION_BLOCK AG_Jog
VAR_INPUT
    JogForward : BOOL;
    JogBackward : BOOL;
    Velocity : LREAL; (* its sign does not count *)
    Acceleration : LREAL; (* 0: the one in the gateway's file *)
END_VAR
VAR_IN_OUT
    Axis : AG_AXIS_REF;
END_VAR
VAR_OUTPUT
    Done : BOOL; (* at rest after the release, or at a soft limit *)
    Busy : BOOL;
    CommandAborted : BOOL;
    Error : BOOL;
    ErrorID : WORD;
END_VAR
VAR
    Runner : AG_Command;
    Stopper : AG_Command;
    WasForward : BOOL;
    WasBackward : BOOL;
    Releases : BOOL;
    Running : BOOL;
    Signed : LREAL;
END_VAR
Releases := FALSE;
IF JogForward <> WasForward OR JogBackward <> WasBackward THEN
    Releases := Running AND Runner.Busy;
    Runner(Trigger := FALSE, Code := 7, Goal := 0.0, Speed := 0.0, Slope := 0.0, Choice := 32768, Way := 0, Shared := Axis);
    Running := (JogForward AND NOT WasForward AND NOT JogBackward) OR (JogBackward AND NOT WasBackward AND NOT JogForward);
END_IF;
WasForward := JogForward;
WasBackward := JogBackward;
Stopper(Trigger := Releases, Code := 8, Goal := 0.0, Speed := 0.0, Slope := 0.0, Choice := 0, Way := 0, Shared := Axis);
Signed := ABS(Velocity);
IF JogBackward THEN
    Signed := -Signed;
END_IF;
Runner(Trigger := Running, Code := 7, Goal := 0.0, Speed := Signed, Slope := Acceleration, Choice := 32768, Way := 0, Shared := Axis);

Busy := Stopper.Busy OR (Running AND Runner.Busy);
Error := Stopper.Error OR (NOT Busy AND Running AND Runner.Error);
CommandAborted := NOT Busy AND NOT Error AND Running AND Runner.Aborted;
Done := (Stopper.Done AND NOT Running) OR (NOT Busy AND NOT Error AND Running AND Runner.Done);
ErrorID := Stopper.ErrorID;
IF Error AND NOT Stopper.Error THEN
    ErrorID := Runner.ErrorID;
END_IF;
END_FUNCTION_BLOCK

(* Stops the axis, whatever the other blocks ask for. While Execute is on, none can start it. *)
FUNCTION_BLOCK AG_Stop
VAR_INPUT
    Execute : BOOL;
    Quick : BOOL; (* the drive's fastest stop, in place of the ramp *)
END_VAR
VAR_IN_OUT
    Axis : AG_AXIS_REF;
END_VAR
VAR_OUTPUT
    Done : BOOL; (* it is at rest *)
    Busy : BOOL;
    Error : BOOL;
    ErrorID : WORD;
END_VAR
VAR
    Request : AG_Command;
    Holding : BOOL;
END_VAR
Axis[10 (*Holds*)] := Axis[10 (*Holds*)] + BOOL_TO_DINT(Execute) - BOOL_TO_DINT(Holding);
Holding := Execute;
Request(Trigger := Execute, Code := 8 + BOOL_TO_DINT(Quick), Goal := 0.0, Speed := 0.0, Slope := 0.0, Choice := 0, Way := 0, Shared := Axis);
Done := Request.Done;
Busy := Request.Busy;
Error := Request.Error;
ErrorID := Request.ErrorID;
END_FUNCTION_BLOCK

(* At rest, gives the present place a coordinate. *)
FUNCTION_BLOCK AG_SetPosition
VAR_INPUT
    Execute : BOOL;
    Position : LREAL;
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
Request(Trigger := Execute, Code := 10, Goal := Position, Speed := 0.0, Slope := 0.0, Choice := 0, Way := 0, Shared := Axis);
Done := Request.Done;
Busy := Request.Busy;
CommandAborted := Request.Aborted;
Error := Request.Error;
ErrorID := Request.ErrorID;
END_FUNCTION_BLOCK

(* The axis's state and flags. All are off unless it is Valid. *)
FUNCTION_BLOCK AG_ReadStatus
VAR_INPUT
    Enable : BOOL;
END_VAR
VAR_IN_OUT
    Axis : AG_AXIS_REF;
END_VAR
VAR_OUTPUT
    Valid : BOOL; (* the gateway and the drive answer *)
    Error : BOOL;
    ErrorID : WORD;
    Disabled : BOOL;
    Standstill : BOOL;
    Homing : BOOL;
    DiscreteMotion : BOOL;
    ContinuousMotion : BOOL;
    Stopping : BOOL;
    ErrorStop : BOOL; (* it needs AG_Reset *)
    Fault : WORD; (* the gateway's fault code, or else the ErrorID of AG_Axis *)
    Homed : BOOL;
    Moving : BOOL;
    InPosition : BOOL;
    LimitPositive : BOOL;
    LimitNegative : BOOL;
    AtPreset : UINT; (* the preset at which it rests, or 0 *)
END_VAR
VAR
    Cause : DINT;
    Shown : DINT;
END_VAR
Cause := 0;
IF Enable AND Axis[1 (*Linked*)] = 0 THEN
    Cause := Axis[0 (*Trouble*)];
ELSIF Enable AND Axis[2 (*State*)] = 0 THEN
    Cause := 3;
END_IF;
Error := Cause <> 0;
ErrorID := DINT_TO_WORD(Cause);
Valid := Enable AND Axis[1 (*Linked*)] <> 0 AND NOT Error;
Shown := 0;
Fault := 16#0;
IF Valid AND Axis[4 (*Fault*)] <> 0 THEN
    Shown := 7;
    Fault := DINT_TO_WORD(Axis[4 (*Fault*)]);
ELSIF Valid AND Axis[0 (*Trouble*)] <> 0 THEN
    Shown := 7;
    Fault := DINT_TO_WORD(Axis[0 (*Trouble*)]);
ELSIF Valid THEN
    Shown := Axis[2 (*State*)];
END_IF;
Disabled := Shown = 1;
Standstill := Shown = 2;
Homing := Shown = 3;
DiscreteMotion := Shown = 4;
ContinuousMotion := Shown = 5;
Stopping := Shown = 6;
ErrorStop := Shown = 7;
Homed := Valid AND AG_Bit(Bits := Axis[3 (*Flags*)], Number := 2);
Moving := Valid AND AG_Bit(Bits := Axis[3 (*Flags*)], Number := 3);
InPosition := Valid AND AG_Bit(Bits := Axis[3 (*Flags*)], Number := 4);
LimitPositive := Valid AND AG_Bit(Bits := Axis[3 (*Flags*)], Number := 7);
LimitNegative := Valid AND AG_Bit(Bits := Axis[3 (*Flags*)], Number := 8);
AtPreset := DINT_TO_UINT(Axis[27 (*AtPreset*)] * BOOL_TO_DINT(Valid));
END_FUNCTION_BLOCK

(* The axis's position and velocity. They keep their last values unless it is Valid. *)
FUNCTION_BLOCK AG_ReadActualPosition
VAR_INPUT
    Enable : BOOL;
END_VAR
VAR_IN_OUT
    Axis : AG_AXIS_REF;
END_VAR
VAR_OUTPUT
    Valid : BOOL; (* the gateway and the drive answer *)
    Error : BOOL;
    ErrorID : WORD;
    Position : LREAL;
    Velocity : LREAL;
    Exact : BOOL; (* the position is neither an estimate nor lost *)
END_VAR
VAR
    Cause : DINT;
END_VAR
Cause := 0;
IF Enable AND Axis[1 (*Linked*)] = 0 THEN
    Cause := Axis[0 (*Trouble*)];
ELSIF Enable AND Axis[2 (*State*)] = 0 THEN
    Cause := 3;
END_IF;
Error := Cause <> 0;
ErrorID := DINT_TO_WORD(Cause);
Valid := Enable AND Axis[1 (*Linked*)] <> 0 AND NOT Error;
Exact := Valid AND AG_Bit(Bits := Axis[3 (*Flags*)], Number := 9);
IF Valid THEN
    Position := AG_Decode(Bits := Axis[5 (*Position*)], Places := Axis[7 (*Places*)]);
    Velocity := AG_Decode(Bits := Axis[6 (*Velocity*)], Places := Axis[7 (*Places*)]);
END_IF;
END_FUNCTION_BLOCK
