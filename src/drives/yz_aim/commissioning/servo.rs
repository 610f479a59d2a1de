//! The exchanges that set a YZ-AIM up. Its output stays off throughout, so nothing here moves it.

use std::time::Duration;

use tokio::time::sleep;

use crate::{
    axis::Settings,
    bus::Master,
    drive_kit::{
        commissioning::{Job, Result, failed},
        rtu,
    },
    drives::yz_aim::{
        RATES, YzAimConfig,
        frames::{self, REGISTER_COUNT, Register, Registers, SET_ADDRESS},
        image::{MODE_SETTLES, STILL_RPM},
        scan,
    },
};

/// Owners report that a save needs 200 ms of silence on the bus. That and a margin.
const SAVE_SILENCE: Duration = Duration::from_millis(300);

pub struct ServoSetup<'a> {
    pub master: &'a mut Master,
    pub address: u8,
}

impl<'a> ServoSetup<'a> {
    /// Puts the drive into Modbus mode with its output off, and its other registers as they were.
    pub async fn at(master: &'a mut Master, address: u8) -> Result<Self> {
        let mut servo = Self { master, address };
        let before = servo.read().await?;
        if before.speed().0.abs() > STILL_RPM {
            return failed("the motor is turning; stop it first");
        }
        if !before.in_modbus_mode() {
            servo.write(Register::ModbusMode, 1).await?;
            sleep(MODE_SETTLES).await;
        }
        servo.write(Register::DriveEnable, 0).await?;
        for register in [Register::Speed, Register::Acceleration, Register::MaxOutput] {
            servo.set(register, before.get(register)).await?;
        }
        if servo.read().await?.output_on() {
            failed("the drive has not switched its output off")
        } else {
            Ok(servo)
        }
    }

    pub async fn read(&mut self) -> Result<Registers> {
        let reply = self
            .master
            .require_answer(&rtu::read(self.address, 0, REGISTER_COUNT), frames::answer_length)
            .await?;
        let mut registers = Registers::default();
        registers.store(
            Register::ModbusMode,
            &rtu::registers(&reply).or_else(|_| failed("the drive is no yz-aim"))?,
        );
        Ok(registers)
    }

    async fn write(&mut self, register: Register, value: u16) -> Result {
        self.master
            .require_answer(&frames::write(self.address, register, value), frames::answer_length)
            .await?;
        Ok(())
    }

    /// Writes and reads back.
    pub async fn set(&mut self, register: Register, value: u16) -> Result {
        if self.read().await?.get(register) != value {
            self.write(register, value).await?;
        }
        if self.read().await?.get(register) == value {
            Ok(())
        } else {
            failed(format!(
                "the drive has not taken {value} for register {:#04x}; nothing was saved",
                register as u8
            ))
        }
    }

    /// A drive that moves at power-up is saved with the axis's homing speed, output limit and direction.
    /// True if this one does.
    pub async fn save(&mut self, config: &YzAimConfig, settings: &Settings) -> Result<bool> {
        let held = self.read().await?;
        let mut values =
            config.homing_limits.for_flash(&held, settings.homing_speed().whole, config.absolute_encoder);
        let moves = held.moves_at_power_up();
        let polarity = settings.home_direction_value().filter(|_| moves);
        values.extend(polarity.map(|value| (Register::Polarity, value as u16)));
        for (register, value) in values {
            self.set(register, value).await?;
        }
        self.write(Register::Save, 1).await?;
        sleep(SAVE_SILENCE).await;
        self.read().await.map(|_| moves || held.returns_at_power_up(config.absolute_encoder))
    }

    pub async fn set_address(&mut self, new: u8, config: &YzAimConfig, job: &Job<'_>) -> Result {
        job.require_free(self.master, new).await?;
        // The manual names only function 0x7a (5.2). Owners report its frame, and firmware that takes a
        // write to the read-only 0x15 instead.
        for request in [
            rtu::frame(self.address, SET_ADDRESS, &[0, 0, 0, new]),
            frames::write(self.address, Register::Address, new.into()),
        ] {
            self.master.send_once(&request, frames::answer_length).await?;
            if self.master.send_with_retries(&scan::request(new), rtu::answer_length).await?.is_some() {
                self.address = new;
                return self.save(config, job.settings).await.map(drop);
            }
        }
        failed("the drive has not taken the address")
    }

    /// The manual's four writes (5.7). Nothing shows the result; owners say the last may go unanswered.
    pub async fn set_rate(&mut self, baud: u32) -> Result {
        let Some((_, code)) = RATES.iter().zip(800..).find(|(rate, _)| **rate == baud) else {
            return failed("no such rate");
        };
        let before = self.read().await?;
        self.write(Register::ModbusMode, 1).await?;
        sleep(MODE_SETTLES).await;
        self.write(Register::Acceleration, code).await?;
        self.write(Register::FieldWeakening, 129).await?;
        self.master
            .send_once(&frames::write(self.address, Register::ModbusMode, 506), frames::answer_length)
            .await?;
        sleep(SAVE_SILENCE).await;
        // Lest a later save store what only served as a key.
        for register in
            [Register::Speed, Register::Acceleration, Register::FieldWeakening, Register::MaxOutput]
        {
            self.master
                .send_once(
                    &frames::write(self.address, register, before.get(register)),
                    frames::answer_length,
                )
                .await?;
        }
        Ok(())
    }

    pub async fn zero(&mut self) -> Result {
        let numerator = self.read().await?.get(Register::GearNumerator);
        // With any other numerator the write to the position would be a move to 0 (4.8).
        self.set(Register::GearNumerator, 0).await?;
        for request in [
            frames::emergency_stop(self.address),
            rtu::write_many(self.address, Register::Position as u16, &[0, 0]),
        ] {
            self.master.require_answer(&request, frames::answer_length).await?;
        }
        self.set(Register::GearNumerator, numerator).await?;
        // The driver's `WINDOW`.
        if self.read().await?.position().unsigned_abs() <= 25 {
            Ok(())
        } else {
            failed("the drive has not zeroed its position")
        }
    }
}
