(* Internal: whether a command is one that a later move may replace. *)
FUNCTION AG_IsMove : BOOL
VAR_INPUT
    Command : DINT;
END_VAR
AG_IsMove := (Command >= 5 AND Command <= 7) OR Command = 13;
END_FUNCTION

(* The link to one axis. It keeps the watchdog, notices a dead link or a restarted gateway, and
   turns what the other blocks ask for into command words. Call it in every scan, after them.

   The axis reference holds an outcome for each command: 1 busy, 2 done, 3 aborted, 5 asked for,
   or an ErrorID below 0. Enable, Disable, Reset and the stops each have one, at 30 + their code,
   which all blocks share. Any other command has an id, and goes from Waiting to Sent, and to
   Earlier once another word has taken its place. *)
FUNCTION_BLOCK AG_Axis
VAR_INPUT
    Control : BOOL := TRUE; (* owns the axis; FALSE leaves it to other clients *)
    WatchdogMs : UINT := 1000; (* 300 to 60000; also how long the link may be silent *)
    Float32 : BOOL; (* number_format = "float32" *)
    SwapWords : BOOL; (* word_order CDAB or DCBA *)
    SwapBytes : BOOL; (* word_order BADC or DCBA *)
    StatusBlock : AG_STATUS_BLOCK;
END_VAR
VAR_IN_OUT
    Axis : AG_AXIS_REF;
END_VAR
VAR_OUTPUT
    CommandBlock : AG_COMMAND_BLOCK;
    Ready : BOOL; (* the link works, and this PLC owns the axis *)
    Error : BOOL; (* that of a break stays until AG_Reset, if it was in control *)
    ErrorID : WORD;
END_VAR
VAR
    Silence : TON;
    Patience : DINT;
    HasData : BOOL;
    Heartbeat : DINT := -1;
    NewBeat : DINT;
    LifeSign : DINT;
    SawBeat : BOOL;
    SawEcho : BOOL;
    Linked : BOOL;
    Broken : DINT;
    Latched : DINT;
    HadControl : BOOL;
    Owning : BOOL;
    IsOwned : BOOL; (* by any client *)
    Ownership : DINT;
    OwnershipKept : DINT;
    IsOwner : BOOL;
    WasOwner : BOOL;
    TakingOver : BOOL;
    WordCode : DINT; (* of the word that has not ended, or 0 *)
    WordTag : DINT;
    Echoed : BOOL;
    Ended : DINT;
    NextCode : DINT;
    StopsWait : BOOL;
    WentAhead : DINT; (* the last stop that has gone before a Disable which is not yet heard *)
    WordMoves : BOOL;
    WaitingMoves : BOOL;
    InMotion : BOOL;
    HasArrived : BOOL;
    IsCounted : BOOL;
    Each : DINT;
    Both : DWORD;
END_VAR

(* --- The link. A PLC may zero its inputs when a request fails; no gateway says that. *)
HasData := StatusBlock[0] <> 16#0 OR StatusBlock[14] <> 16#0;
Patience := LIMIT(300, UINT_TO_DINT(WatchdogMs), 60000);
Broken := 0;
IF HasData THEN
    NewBeat := WORD_TO_DINT(StatusBlock[15]);
    IF Heartbeat >= 0 AND NewBeat <> Heartbeat THEN
        SawBeat := TRUE;
        LifeSign := (LifeSign + 1) MOD 16;
        (* A beat takes 80 ms, so a link that works skips fewer at a wrap. *)
        IF NewBeat < Heartbeat AND NewBeat + 65536 - Heartbeat > 10 + Patience / 40 THEN
            Broken := 102;
        END_IF;
    END_IF;
    Heartbeat := NewBeat;
    Ownership := WORD_TO_DINT(StatusBlock[25]);
    IsOwner := Ownership <> 0;
    Axis[2 (*State*)] := WORD_TO_DINT(StatusBlock[0]);
    Axis[3 (*Flags*)] := WORD_TO_DINT(StatusBlock[1]);
    Axis[4 (*Fault*)] := WORD_TO_DINT(StatusBlock[5]);
    Both := WORD_TO_DWORD(StatusBlock[6]);
    Both := SHL(Both, 16) OR WORD_TO_DWORD(StatusBlock[7]);
    Axis[5 (*Position*)] := DWORD_TO_DINT(AG_Reorder(Pair := Both, Words := SwapWords, Bytes := SwapBytes));
    Both := WORD_TO_DWORD(StatusBlock[8]);
    Both := SHL(Both, 16) OR WORD_TO_DWORD(StatusBlock[9]);
    Axis[6 (*Velocity*)] := DWORD_TO_DINT(AG_Reorder(Pair := Both, Words := SwapWords, Bytes := SwapBytes));
    Axis[27 (*AtPreset*)] := WORD_TO_DINT(StatusBlock[24]);
    Axis[7 (*Places*)] := WORD_TO_DINT(StatusBlock[19]);
    IF Float32 THEN
        Axis[7 (*Places*)] := -1;
    END_IF;
END_IF;
HasArrived := AG_Bit(Bits := Axis[3 (*Flags*)], Number := 4);
IsCounted := AG_Bit(Bits := Axis[3 (*Flags*)], Number := 10);
(* What a PLC has kept of the status from before its start is no echo. *)
Echoed := HasData AND (Linked OR SawBeat) AND StatusBlock[2] = CommandBlock[0];
IF Echoed AND WordCode <> 0 AND StatusBlock[4] = 16#F THEN
    (* first_word: the heartbeat can hide a restart. *)
    Broken := 102;
END_IF;
(* A watchdog that nobody holds shows that the writes do not arrive. *)
IsOwned := AG_Bit(Bits := Axis[3 (*Flags*)], Number := 11);
SawEcho := SawEcho OR ((Echoed OR WordCode = 0) AND (IsOwned OR NOT Owning));
Silence(IN := NOT (SawBeat AND SawEcho), PT := T#1ms * Patience);
ErrorID := 16#0;
IF SawBeat AND SawEcho THEN
    Linked := TRUE;
    SawBeat := FALSE;
    SawEcho := FALSE;
ELSIF Silence .Q THEN (* one compiler needs that space *)
    IF Linked AND Broken = 0 THEN
        Broken := 101;
    END_IF;
    Linked := FALSE;
    ErrorID := DINT_TO_WORD(101);
    IF Axis[33 (*Reset*)] = 5 THEN
        Axis[33 (*Reset*)] := -101;
    END_IF;
END_IF;

(* A program cannot see that it has been in STOP, and another client may have reset the fault. *)
IF Owning AND OwnershipKept <> 0 AND OwnershipKept <> Ownership AND Broken = 0 THEN
    Broken := 104;
END_IF;
IF Broken <> 0 OR NOT Owning THEN
    OwnershipKept := 0;
ELSIF NOT TakingOver OR (Echoed AND WordCode <> 0) THEN
    OwnershipKept := Ownership;
END_IF;

(* --- Nothing that was asked for before a break may run after it. *)
IF Broken <> 0 AND Owning THEN
    Latched := Broken;
    FOR Each := 0 TO 2 DO
        IF Axis[21 (*WaitingOutcome*) + 2 * Each] = 1 THEN
            Axis[21 (*WaitingOutcome*) + 2 * Each] := -Broken;
        END_IF;
    END_FOR;
END_IF;
IF Broken <> 0 THEN
    FOR Each := 0 TO 1 DO
        IF Axis[31 (*Enable*) + 2 * Each] = 1 OR Axis[31 (*Enable*) + 2 * Each] = 5 THEN
            Axis[31 (*Enable*) + 2 * Each] := -Broken;
        END_IF;
    END_FOR;
    IF WordCode = 1 OR WordCode = 3 THEN
        WordCode := 0;
    END_IF;
END_IF;

(* --- The outcome of the word. *)
Ended := 0;
IF WordCode <> 0 AND Echoed AND Broken = 0 THEN
    Ended := WORD_TO_DINT(StatusBlock[3]);
    IF Ended = 4 THEN
        Ended := -WORD_TO_DINT(StatusBlock[4]);
    ELSIF Axis[25 (*EarlierOutcome*)] = 1 THEN
        Axis[25 (*EarlierOutcome*)] := 3;
    END_IF;
    IF Ended = 1 THEN
        Ended := 0;
    END_IF;
END_IF;
IF Ended <> 0 THEN
    IF (WordCode >= 4 AND WordCode <= 7) OR WordCode >= 10 THEN
        Axis[23 (*SentOutcome*)] := Ended;
    ELSE
        (* A stop that this one has followed is done with it. If this one has failed, that goes again. *)
        FOR Each := 1 TO 9 DO
            IF Axis[30 + Each] = 1 AND (Each = WordCode OR Ended = 2) THEN
                Axis[30 + Each] := Ended;
            ELSIF Axis[30 + Each] = 1 THEN
                Axis[30 + Each] := 5;
            END_IF;
        END_FOR;
    END_IF;
    IF WordCode = 3 AND Ended = 2 THEN
        Latched := 0;
        Axis[11 (*Resets*)] := (Axis[11 (*Resets*)] + 1) MOD 1000;
    END_IF;
    WordCode := 0;
END_IF;
(* A refused word leaves the motion before it alone, of which only the state now tells. *)
IF Axis[25 (*EarlierOutcome*)] = 1 AND WordCode = 0 AND Ended = 0 THEN
    IF Axis[2 (*State*)] = 0 THEN
        Ended := -3;
    ELSIF Axis[2 (*State*)] = 7 THEN
        Ended := -5;
    ELSIF Axis[2 (*State*)] = 2 AND HasArrived THEN
        Ended := 2;
    ELSIF Axis[2 (*State*)] <= 2 THEN
        Ended := 3;
    END_IF;
    IF Ended <> 0 THEN
        Axis[25 (*EarlierOutcome*)] := Ended;
    END_IF;
END_IF;
InMotion := Axis[23 (*SentOutcome*)] = 1 OR Axis[25 (*EarlierOutcome*)] = 1;

(* --- The stops that no block has asked for. Whatever moves at a takeover has no block to end it. *)
IF (Control AND NOT HadControl) OR (Broken <> 0 AND Owning) THEN
    TakingOver := TRUE;
    Axis[38 (*Stop*)] := 5;
ELSIF Control AND IsOwner AND NOT WasOwner AND (NOT TakingOver OR (Axis[2 (*State*)] >= 3 AND Axis[2 (*State*)] <= 5)) THEN
    (* Also at rest: the gateway takes no move of a new owner before its stop. *)
    TakingOver := TRUE;
    Axis[38 (*Stop*)] := 5;
ELSIF InMotion AND NOT Control THEN
    Axis[38 (*Stop*)] := 5;
ELSIF Axis[10 (*Holds*)] > 0 AND Linked AND WordCode = 0 AND Axis[2 (*State*)] >= 3 AND Axis[2 (*State*)] <= 5 THEN
    Axis[38 (*Stop*)] := 5;
END_IF;
HadControl := Control;
WasOwner := IsOwner;

(* --- The next word. A stop comes first, and only a QuickStop replaces one that is not yet heard.
   But each kind goes before a Disable only once, or one that keeps coming would hold that back. *)
NextCode := 0;
IF Axis[32 (*Disable*)] <> 5 AND (WordCode <> 2 OR Echoed) THEN
    WentAhead := 0;
END_IF;
WordMoves := AG_IsMove(Command := WordCode);
WaitingMoves := AG_IsMove(Command := Axis[15 (*Code*)]);
StopsWait := WordCode = 2 OR WordCode = 8 OR WordCode = 9;
IF Axis[39 (*QuickStop*)] = 5 OR Axis[38 (*Stop*)] = 5 OR Axis[32 (*Disable*)] = 5 THEN
    IF Axis[39 (*QuickStop*)] = 5 AND WentAhead <> 9 AND (WordCode <> 9 OR Echoed) THEN
        NextCode := 9;
    ELSIF Axis[38 (*Stop*)] = 5 AND WentAhead = 0 AND (NOT StopsWait OR Echoed) THEN
        NextCode := 8;
    ELSIF Axis[32 (*Disable*)] = 5 AND (NOT StopsWait OR Echoed) THEN
        NextCode := 2;
    END_IF;
    IF NextCode <> 0 AND (WordCode = 1 OR WordCode = 3 OR (WordCode = 2 AND NOT Echoed)) THEN
        Axis[30 + WordCode] := 5;
    END_IF;
    IF Axis[32 (*Disable*)] = 5 AND NextCode >= 8 THEN
        WentAhead := NextCode;
    END_IF;
    IF Axis[32 (*Disable*)] = 5 AND Axis[31 (*Enable*)] = 5 THEN
        Axis[31 (*Enable*)] := 3;
    END_IF;
    FOR Each := 0 TO 2 DO
        IF Axis[21 (*WaitingOutcome*) + 2 * Each] = 1 THEN
            Axis[21 (*WaitingOutcome*) + 2 * Each] := 3;
        END_IF;
    END_FOR;
    StopsWait := TRUE;
ELSIF Axis[21 (*WaitingOutcome*)] = 1 THEN
    IF Latched <> 0 THEN
        Axis[21 (*WaitingOutcome*)] := -Latched;
    ELSIF NOT Control THEN
        Axis[21 (*WaitingOutcome*)] := -11;
    ELSIF Axis[10 (*Holds*)] > 0 THEN
        Axis[21 (*WaitingOutcome*)] := -103;
    ELSIF Axis[9 (*PowerOff*)] <> 0 AND Axis[15 (*Code*)] <> 10 AND Axis[15 (*Code*)] <> 14 THEN
        Axis[21 (*WaitingOutcome*)] := -4;
    ELSIF WordCode <> 0 AND NOT WordMoves THEN
        Axis[21 (*WaitingOutcome*)] := -10;
    ELSIF InMotion AND NOT WaitingMoves THEN
        Axis[21 (*WaitingOutcome*)] := -10;
    ELSIF InMotion AND IsCounted THEN
        (* A pulse controller takes no new move under way. *)
        Axis[21 (*WaitingOutcome*)] := -10;
    ELSIF (WordCode = 0 OR Echoed) AND Ended = 0 THEN
        (* Not in the scan of an outcome, which its block has yet to read. *)
        NextCode := Axis[15 (*Code*)];
    END_IF;
END_IF;
IF Linked AND NOT StopsWait AND NextCode = 0 THEN
    IF Axis[33 (*Reset*)] = 5 AND Axis[2 (*State*)] <> 0 AND Axis[2 (*State*)] <> 7 THEN
        Axis[33 (*Reset*)] := 2;
        Latched := 0;
        Axis[11 (*Resets*)] := (Axis[11 (*Resets*)] + 1) MOD 1000;
    ELSIF Axis[33 (*Reset*)] = 5 AND WordCode = 0 THEN
        NextCode := 3;
    ELSIF Axis[31 (*Enable*)] = 5 AND NOT Control THEN
        Axis[31 (*Enable*)] := 3;
    ELSIF Axis[31 (*Enable*)] = 5 AND WordCode = 0 AND NOT InMotion THEN
        NextCode := 1;
    END_IF;
END_IF;
TakingOver := TakingOver AND StopsWait;
Owning := Control OR (Owning AND StopsWait);

(* --- The command block. Bit 14 of the option: only a watchdog that changes is renewed. *)
CommandBlock[1] := 16#4000;
IF (NextCode >= 4 AND NextCode <= 7) OR NextCode >= 10 THEN
    IF Axis[23 (*SentOutcome*)] = 1 THEN
        Axis[24 (*Earlier*)] := Axis[22 (*Sent*)];
        Axis[25 (*EarlierOutcome*)] := 1;
    END_IF;
    Axis[22 (*Sent*)] := Axis[20 (*Waiting*)];
    Axis[23 (*SentOutcome*)] := 1;
    Axis[21 (*WaitingOutcome*)] := 0;
    Axis[13 (*SentOption*)] := Axis[19 (*Option*)];
    CommandBlock[9] := DINT_TO_WORD(Axis[26 (*Way*)]);
    FOR Each := 0 TO 2 DO
        Both := DINT_TO_DWORD(Axis[16 (*Goal*) + Each]);
        Both := AG_Reorder(Pair := Both, Words := SwapWords, Bytes := SwapBytes);
        CommandBlock[2 + 2 * Each] := DWORD_TO_WORD(SHR(Both, 16));
        CommandBlock[3 + 2 * Each] := DWORD_TO_WORD(Both AND 16#FFFF);
    END_FOR;
ELSIF NextCode <> 0 THEN
    Axis[30 + NextCode] := 1;
END_IF;
IF NextCode <> 0 THEN
    WordCode := NextCode;
    WordTag := WordTag MOD 255 + 1;
    LifeSign := (LifeSign + 1) MOD 16;
END_IF;
IF WordCode = 7 OR WordCode >= 13 THEN
    CommandBlock[1] := DINT_TO_WORD(16384 + Axis[13 (*SentOption*)]);
END_IF;
(* A word that has ended is taken back, or a gateway that restarts would run it again. *)
CommandBlock[0] := 16#0;
IF WordCode <> 0 THEN
    CommandBlock[0] := DINT_TO_WORD(WordTag * 256 + WordCode);
END_IF;
CommandBlock[8] := 16#0;
IF Owning THEN
    CommandBlock[8] := DINT_TO_WORD(Patience + LifeSign);
END_IF;

IF Latched <> 0 THEN
    ErrorID := DINT_TO_WORD(Latched);
END_IF;
Axis[0 (*Trouble*)] := WORD_TO_DINT(ErrorID);
Axis[12 (*Outranked*)] := BOOL_TO_DINT(Linked AND Control AND IsOwned AND NOT IsOwner);
IF ErrorID = 16#0 AND Axis[12 (*Outranked*)] <> 0 THEN
    ErrorID := DINT_TO_WORD(11);
END_IF;
Error := ErrorID <> 16#0;
Ready := Linked AND Control AND IsOwner AND NOT Error AND NOT TakingOver;
Axis[1 (*Linked*)] := BOOL_TO_DINT(Linked);
Axis[8 (*Ready*)] := BOOL_TO_DINT(Ready);
Axis[14 (*Control*)] := BOOL_TO_DINT(Control);
END_FUNCTION_BLOCK

(* Internal: asks for one command at the edge of Trigger, and shows its outcome as PLCopen does. *)
FUNCTION_BLOCK AG_Command
VAR_INPUT
    Trigger : BOOL;
    Code : DINT;
    Goal : LREAL;
    Speed : LREAL;
    Slope : LREAL;
    Choice : DINT; (* the option: a preset's number, or 32768 for a jog *)
    Way : DINT;
END_VAR
VAR_IN_OUT
    Shared : AG_AXIS_REF;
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
    Asked : DINT; (* the code of a shared command, or 0 *)
    Id : DINT;
    Outcome : DINT;
    GoalBits : DINT;
    SpeedBits : DINT;
    RampBits : DINT;
    IsMove : BOOL;
    FollowsAMove : BOOL;
END_VAR

(* An outcome shows for one scan at least. *)
IF NOT Trigger AND Outcome <> 1 THEN
    Outcome := 0;
END_IF;
IF Trigger AND NOT Triggered THEN
    Outcome := 1;
    Asked := 0;
    IF Code <= 3 OR Code = 8 OR Code = 9 THEN
        Asked := Code;
    END_IF;
    GoalBits := AG_Encode(Quantity := Goal, Places := Shared[7 (*Places*)]);
    SpeedBits := AG_Encode(Quantity := Speed, Places := Shared[7 (*Places*)]);
    RampBits := AG_Encode(Quantity := Slope, Places := Shared[7 (*Places*)]);
    IsMove := AG_IsMove(Command := Code);
    FollowsAMove := AG_IsMove(Command := Shared[15 (*Code*)]);
    IF Asked <> 0 THEN
        Shared[30 + Asked] := 5;
    ELSIF Shared[1 (*Linked*)] = 0 THEN
        Outcome := -101;
    ELSIF GoalBits < -2147483647 OR SpeedBits < -2147483647 OR RampBits < -2147483647 THEN
        Outcome := -7;
    ELSIF Code >= 13 AND Choice > 32 THEN
        Outcome := -7;
    ELSIF (SpeedBits = 0 AND Speed <> 0.0) OR (RampBits = 0 AND Slope <> 0.0) THEN
        (* The gateway would take that 0 for the value in its file. *)
        Outcome := -7;
    ELSIF Shared[21 (*WaitingOutcome*)] = 1 AND NOT (IsMove AND FollowsAMove) THEN
        (* Only a move replaces a move. Without its Home or SetPosition, one would go to another place. *)
        Outcome := -10;
    ELSE
        Id := Shared[20 (*Waiting*)] MOD 1000000000 + 1;
        Shared[20 (*Waiting*)] := Id;
        Shared[21 (*WaitingOutcome*)] := 1;
        Shared[15 (*Code*)] := Code;
        Shared[16 (*Goal*)] := GoalBits;
        Shared[17 (*Speed*)] := SpeedBits;
        Shared[18 (*Ramp*)] := RampBits;
        Shared[19 (*Option*)] := Choice;
        Shared[26 (*Way*)] := Way;
    END_IF;
END_IF;
Triggered := Trigger;

IF Outcome = 1 THEN
    IF Asked <> 0 AND Shared[1 (*Linked*)] = 0 AND Shared[0 (*Trouble*)] <> 0 THEN
        (* A stop stays asked for, and goes when the link is back. *)
        Outcome := -101;
    ELSIF Asked <> 0 THEN
        Outcome := Shared[30 + Asked];
    ELSIF Id = Shared[22 (*Sent*)] THEN
        Outcome := Shared[23 (*SentOutcome*)];
    ELSIF Id = Shared[24 (*Earlier*)] THEN
        Outcome := Shared[25 (*EarlierOutcome*)];
    ELSIF Id = Shared[20 (*Waiting*)] THEN
        Outcome := Shared[21 (*WaitingOutcome*)];
    ELSE
        Outcome := 3;
    END_IF;
    IF Outcome = 5 THEN
        Outcome := 1;
    END_IF;
END_IF;
Busy := Outcome = 1;
Done := Outcome = 2;
Aborted := Outcome = 3;
Error := Outcome < 0;
ErrorID := DINT_TO_WORD(MAX(0, -Outcome));
END_FUNCTION_BLOCK
