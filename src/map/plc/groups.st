(* One member of a group, with its setpoints for the group's next move. Call it in every scan, before AG_Group.
   Through it the group learns of whatever stops the axis. *)
FUNCTION_BLOCK AG_GroupMember
VAR_INPUT
    Member : UINT; (* its place in the group's axes, from 0 *)
    Position : LREAL;
    Velocity : LREAL; (* 0: the one in the gateway's file *)
    Acceleration : LREAL; (* 0: the one in the gateway's file *)
END_VAR
VAR_IN_OUT
    Group : AG_GROUP_REF;
    Axis : AG_AXIS_REF;
END_VAR
VAR
    Slot : DINT;
    Cause : DINT;
    Halted : BOOL;
    GoalBits : DINT;
    SpeedBits : DINT;
    RampBits : DINT;
END_VAR
IF Group[70 (*CutOff*)] <> 0 THEN
    (* The group's own channel can carry no stop. *)
    Axis[38 (*Stop*)] := 5;
END_IF;
Halted := Axis[32 (*Disable*)] = 5 OR Axis[32 (*Disable*)] = 1 OR Axis[38 (*Stop*)] = 5 OR Axis[38 (*Stop*)] = 1;
Halted := Halted OR Axis[39 (*QuickStop*)] = 5 OR Axis[39 (*QuickStop*)] = 1;
Cause := 0;
IF Axis[0 (*Trouble*)] <> 0 THEN
    Cause := Axis[0 (*Trouble*)];
    Group[7 (*Trouble*)] := Cause;
ELSIF Axis[1 (*Linked*)] = 0 THEN
    Cause := 101;
ELSIF Axis[14 (*Control*)] = 0 OR Axis[12 (*Outranked*)] <> 0 THEN
    Cause := 11;
ELSIF Axis[10 (*Holds*)] > 0 THEN
    Cause := 103;
ELSIF Axis[9 (*PowerOff*)] <> 0 THEN
    Cause := 4;
ELSIF Halted OR Axis[8 (*Ready*)] = 0 THEN
    Cause := 10;
END_IF;
IF Cause <> 0 THEN
    Group[8 (*Halted*)] := 1;
ELSIF Axis[21 (*WaitingOutcome*)] = 1 OR Axis[23 (*SentOutcome*)] = 1 OR Axis[25 (*EarlierOutcome*)] = 1 THEN
    (* The two channels keep no order, so the axis's own command could come after the group's. *)
    Cause := 10;
END_IF;
IF Cause <> 0 THEN
    Group[6 (*Obstacle*)] := Cause;
END_IF;

GoalBits := AG_Encode(Quantity := Position, Places := Axis[7 (*Places*)]);
SpeedBits := AG_Encode(Quantity := Velocity, Places := Axis[7 (*Places*)]);
RampBits := AG_Encode(Quantity := Acceleration, Places := Axis[7 (*Places*)]);
IF GoalBits < -2147483647 OR SpeedBits < -2147483647 OR RampBits < -2147483647 THEN
    Group[9 (*Unfit*)] := 1;
ELSIF (SpeedBits = 0 AND Velocity <> 0.0) OR (RampBits = 0 AND Acceleration <> 0.0) THEN
    Group[9 (*Unfit*)] := 1;
END_IF;
Slot := UINT_TO_DINT(Member);
IF Slot < 15 THEN
    Group[10 (*Called*) + Slot] := Group[10 (*Called*) + Slot] + 1;
    Group[25 (*Setpoints*) + 3 * Slot] := GoalBits;
    Group[26 (*Setpoints*) + 3 * Slot] := SpeedBits;
    Group[27 (*Setpoints*) + 3 * Slot] := RampBits;
END_IF;
END_FUNCTION_BLOCK

(* The link to a group of up to 15 axes. Each member keeps its own AG_Axis, which owns it.
   Call it in every scan, after the group's other blocks.

   The group reference holds the command that waits and the one that was sent, each with an id and an outcome
   as in AG_Axis. What the members note in it counts for one scan. *)
FUNCTION_BLOCK AG_Group
VAR_INPUT
    Members : UINT; (* how many *)
    TimeoutMs : UINT := 1000; (* 300 to 60000: how long the link may be silent *)
    SwapWords : BOOL; (* word_order CDAB or DCBA *)
    SwapBytes : BOOL; (* word_order BADC or DCBA *)
    StatusBlock : AG_GROUP_STATUS_BLOCK;
END_VAR
VAR_IN_OUT
    Group : AG_GROUP_REF;
END_VAR
VAR_OUTPUT
    CommandBlock : AG_GROUP_COMMAND_BLOCK;
    Ready : BOOL; (* the link works, and it and its members would take a command *)
    Error : BOOL;
    ErrorID : WORD;
END_VAR
VAR
    Silence : TON;
    Patience : DINT;
    Heartbeat : DINT := -1;
    NewBeat : DINT;
    SawBeat : BOOL;
    SawEcho : BOOL;
    Echoed : BOOL;
    Linked : BOOL;
    Obstacle : DINT;
    Ended : DINT;
    WordCode : DINT; (* of the word that has not ended, or 0 *)
    WordTag : DINT;
    NextCode : DINT;
    Each : DINT;
    Both : DWORD;
END_VAR

(* --- The link. A PLC may zero its inputs when a request fails. *)
NewBeat := WORD_TO_DINT(StatusBlock[15]);
IF NewBeat <> 0 THEN
    SawBeat := SawBeat OR (Heartbeat >= 0 AND NewBeat <> Heartbeat);
    Heartbeat := NewBeat;
END_IF;
Echoed := (Linked OR SawBeat) AND WordCode <> 0 AND StatusBlock[2] = CommandBlock[0];
SawEcho := SawEcho OR Echoed OR WordCode = 0;
Patience := LIMIT(300, UINT_TO_DINT(TimeoutMs), 60000);
Silence(IN := NOT (SawBeat AND SawEcho), PT := T#1ms * Patience);
ErrorID := 16#0;
IF SawBeat AND SawEcho THEN
    Linked := TRUE;
    SawBeat := FALSE;
    SawEcho := FALSE;
ELSIF Silence .Q THEN (* one compiler needs that space *)
    Linked := FALSE;
    ErrorID := DINT_TO_WORD(101);
END_IF;

(* --- The outcome of the word. A member's stop could overtake it, so the group gets one of its own. *)
NextCode := 0;
Ended := 0;
Group[70 (*CutOff*)] := 0;
IF Echoed THEN
    Ended := WORD_TO_DINT(StatusBlock[3]);
    IF Ended = 4 THEN
        Ended := -WORD_TO_DINT(StatusBlock[4]);
    END_IF;
END_IF;
IF WordCode <> 0 AND WordCode <> 8 THEN
    IF Group[7 (*Trouble*)] <> 0 THEN
        Ended := -Group[7 (*Trouble*)];
        NextCode := 8;
    ELSIF NOT Linked THEN
        Ended := -101;
        Group[70 (*CutOff*)] := 1;
        NextCode := 8;
    ELSIF Ended = -15 THEN
        (* first_word *)
        Ended := -102;
    ELSIF (Ended = 0 OR Ended = 1) AND Group[8 (*Halted*)] <> 0 THEN
        Ended := 3;
        NextCode := 8;
    END_IF;
    IF Ended <> 0 THEN
        Group[5 (*SentOutcome*)] := Ended;
    END_IF;
END_IF;
IF Ended <> 0 AND Ended <> 1 THEN
    WordCode := 0;
END_IF;

(* --- The next word. *)
Obstacle := Group[6 (*Obstacle*)];
FOR Each := 0 TO 14 DO
    IF Group[10 (*Called*) + Each] <> BOOL_TO_DINT(Each < UINT_TO_DINT(Members)) OR UINT_TO_DINT(Members) > 15 THEN
        Obstacle := 105;
    END_IF;
    Group[10 (*Called*) + Each] := 0;
END_FOR;
IF Obstacle = 0 AND NOT Linked THEN
    Obstacle := 101;
ELSIF Obstacle = 0 AND (WordCode <> 0 OR NextCode <> 0) THEN
    Obstacle := 10;
END_IF;
IF Group[1 (*WaitingOutcome*)] = 1 THEN
    IF Obstacle <> 0 THEN
        Group[1 (*WaitingOutcome*)] := -Obstacle;
    ELSIF Group[2 (*Code*)] <> 4 AND Group[9 (*Unfit*)] <> 0 THEN
        Group[1 (*WaitingOutcome*)] := -7;
    ELSIF Ended <> 0 THEN
        (* The block before has yet to read its outcome. *)
        Group[1 (*WaitingOutcome*)] := -10;
    ELSE
        NextCode := Group[2 (*Code*)];
        Group[4 (*Sent*)] := Group[0 (*Waiting*)];
        Group[5 (*SentOutcome*)] := 1;
        Group[1 (*WaitingOutcome*)] := 0;
        (* The gateway refuses the word if it comes after this block has given it up. *)
        CommandBlock[1] := 16#4000;
        CommandBlock[2] := DINT_TO_WORD(Heartbeat);
        CommandBlock[3] := DINT_TO_WORD(Patience);
        CommandBlock[9] := DINT_TO_WORD(Group[3 (*Way*)]);
        FOR Each := 0 TO 44 DO
            Both := DINT_TO_DWORD(Group[25 (*Setpoints*) + Each]);
            Both := AG_Reorder(Pair := Both, Words := SwapWords, Bytes := SwapBytes);
            CommandBlock[10 + 2 * Each] := DWORD_TO_WORD(SHR(Both, 16));
            CommandBlock[11 + 2 * Each] := DWORD_TO_WORD(Both AND 16#FFFF);
        END_FOR;
    END_IF;
END_IF;
FOR Each := 6 TO 9 DO
    Group[Each] := 0;
END_FOR;
IF NextCode <> 0 THEN
    WordCode := NextCode;
    WordTag := WordTag MOD 255 + 1;
END_IF;
(* A word that has ended is taken back, or a gateway that restarts would see it again. *)
CommandBlock[0] := 16#0;
IF WordCode <> 0 THEN
    CommandBlock[0] := DINT_TO_WORD(WordTag * 256 + WordCode);
END_IF;
IF Obstacle = 105 THEN
    ErrorID := DINT_TO_WORD(105);
END_IF;
Error := ErrorID <> 16#0;
Ready := Obstacle = 0 AND WordCode = 0;
END_FUNCTION_BLOCK

(* Internal: as AG_Command, for a group. *)
FUNCTION_BLOCK AG_GroupCommand
VAR_INPUT
    Trigger : BOOL;
    Code : DINT;
    Way : DINT;
END_VAR
VAR_IN_OUT
    Shared : AG_GROUP_REF;
END_VAR
VAR_OUTPUT
    Done : BOOL;
    Busy : BOOL;
    Aborted : BOOL;
    Error : BOOL;
    ErrorID : WORD;
END_VAR
VAR
    Triggered : BOOL;
    Id : DINT;
    Outcome : DINT;
END_VAR
IF NOT Trigger AND Outcome <> 1 THEN
    Outcome := 0;
END_IF;
IF Trigger AND NOT Triggered THEN
    Outcome := -10;
    IF Shared[1 (*WaitingOutcome*)] <> 1 THEN
        Outcome := 1;
        Id := Shared[0 (*Waiting*)] MOD 1000000000 + 1;
        Shared[0 (*Waiting*)] := Id;
        Shared[1 (*WaitingOutcome*)] := 1;
        Shared[2 (*Code*)] := Code;
        Shared[3 (*Way*)] := Way;
    END_IF;
END_IF;
Triggered := Trigger;
IF Outcome = 1 THEN
    IF Id = Shared[4 (*Sent*)] THEN
        Outcome := Shared[5 (*SentOutcome*)];
    ELSIF Id = Shared[0 (*Waiting*)] THEN
        Outcome := Shared[1 (*WaitingOutcome*)];
    ELSE
        Outcome := 3;
    END_IF;
END_IF;
Busy := Outcome = 1;
Done := Outcome = 2;
Aborted := Outcome = 3;
Error := Outcome < 0;
ErrorID := DINT_TO_WORD(MAX(0, -Outcome));
END_FUNCTION_BLOCK

(* Homes the members in the file's home_order. An AG_Stop of any member stops all. *)
FUNCTION_BLOCK AG_GroupHome
VAR_INPUT
    Execute : BOOL;
END_VAR
VAR_IN_OUT
    Group : AG_GROUP_REF;
END_VAR
VAR_OUTPUT
    Done : BOOL;
    Busy : BOOL;
    CommandAborted : BOOL;
    Error : BOOL;
    ErrorID : WORD;
END_VAR
VAR
    Request : AG_GroupCommand;
END_VAR
Request(Trigger := Execute, Code := 4, Way := 0, Shared := Group);
Done := Request.Done;
Busy := Request.Busy;
CommandAborted := Request.Aborted;
Error := Request.Error;
ErrorID := Request.ErrorID;
END_FUNCTION_BLOCK

(* Moves each member to the Position of its AG_GroupMember, with speeds lowered so that all arrive at once.
   It is not interpolation. An AG_Stop of any member stops all. *)
FUNCTION_BLOCK AG_MoveTogether
VAR_INPUT
    Execute : BOOL;
    Direction : UINT; (* of modulo members: 0 shortest, 1 positive, 2 negative *)
END_VAR
VAR_IN_OUT
    Group : AG_GROUP_REF;
END_VAR
VAR_OUTPUT
    Done : BOOL;
    Busy : BOOL;
    CommandAborted : BOOL;
    Error : BOOL;
    ErrorID : WORD;
END_VAR
VAR
    Request : AG_GroupCommand;
END_VAR
Request(Trigger := Execute, Code := 15, Way := UINT_TO_DINT(Direction), Shared := Group);
Done := Request.Done;
Busy := Request.Busy;
CommandAborted := Request.Aborted;
Error := Request.Error;
ErrorID := Request.ErrorID;
END_FUNCTION_BLOCK
