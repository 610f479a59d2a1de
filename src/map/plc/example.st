(* An example to copy from. The blocks work the first axis, by the buttons below. *)
PROGRAM AG_Example
VAR
{declarations}
    PowerOn : BOOL;
    ResetButton : BOOL;
    HomeButton : BOOL;
    MoveButton : BOOL;
    JogPlusButton : BOOL;
    JogMinusButton : BOOL;
    StopButton : BOOL;
    Destination : LREAL := {home_position};
    JogVelocity : LREAL := {jog_velocity};

    PowerLamp : BOOL;
    HomedLamp : BOOL;
    BusyLamp : BOOL;
    ArrivedLamp : BOOL;
    FaultLamp : BOOL;
    ShownPosition : LREAL;
    ShownError : WORD;

    Power : AG_Power;
    Acknowledge : AG_Reset;
    Referencing : AG_Home;
    Positioning : AG_MoveAbsolute;
    Jogging : AG_Jog;
    Halt : AG_Stop;
    ReadStatus : AG_ReadStatus;
    ReadPosition : AG_ReadActualPosition;
END_VAR
Power(Axis := {axis}, Enable := PowerOn);
Acknowledge(Axis := {axis}, Execute := ResetButton);
Referencing(Axis := {axis}, Execute := HomeButton);
Positioning(Axis := {axis}, Execute := MoveButton, Position := Destination, Velocity := 0.0, Acceleration := 0.0);
Jogging(Axis := {axis}, JogForward := JogPlusButton, JogBackward := JogMinusButton, Velocity := JogVelocity,
    Acceleration := 0.0);
Halt(Axis := {axis}, Execute := StopButton, Quick := FALSE);
ReadStatus(Axis := {axis}, Enable := TRUE);
ReadPosition(Axis := {axis}, Enable := TRUE);

PowerLamp := Power.Status;
HomedLamp := ReadStatus.Homed;
BusyLamp := Acknowledge.Busy OR Referencing.Busy OR Positioning.Busy OR Jogging.Busy OR Halt.Busy;
ArrivedLamp := Positioning.Done;
FaultLamp := ReadStatus.ErrorStop OR ReadStatus.Error;
ShownPosition := ReadPosition.Position;
IF Halt.Error THEN
    ShownError := Halt.ErrorID;
ELSIF Acknowledge.Error THEN
    ShownError := Acknowledge.ErrorID;
ELSIF Power.Error THEN
    ShownError := Power.ErrorID;
ELSIF Referencing.Error THEN
    ShownError := Referencing.ErrorID;
ELSIF Positioning.Error THEN
    ShownError := Positioning.ErrorID;
ELSE
    ShownError := Jogging.ErrorID;
END_IF;

(* Each axis's and group's link, after its blocks. With Control := FALSE, other clients may move that axis. *)
{links}
END_PROGRAM
