//! The layout of a secured chunk (OPC 10000-6, 6.7.2): where its padding and signature go, and what is
//! encrypted. The cryptography is the library's.

use opcua_crypto::{AesDerivedKeys, KeySize, PrivateKey, PublicKey, SecurityPolicy};
use opcua_types::{MessageSecurityMode, StatusCode};

use crate::north::opcua::encoding::Result;

/// The type, the size, the channel and the token.
pub const SYMMETRIC_HEADER: usize = 16;
/// The sequence number and the request's id.
pub const SEQUENCE_HEADER: usize = 8;
const AES_BLOCK: usize = 16;
/// With a longer key, the padding's size takes two bytes.
const SHORT_KEY_BYTES: usize = 256;
/// An OpenSecureChannel request with the longest signature fills 4 blocks of the shortest key.
const MAX_RSA_BLOCKS: usize = 8;

fn failed<E>(_: E) -> StatusCode {
    StatusCode::BadSecurityChecksFailed
}

/// Enters the size of a chunk that begins at `start`.
pub fn set_size(out: &mut [u8], start: usize, size: usize) {
    out[start + 4..start + 8].copy_from_slice(&(size as u32).to_le_bytes());
}

/// Pads so that `length` bytes, the padding and the signature fill whole blocks.
fn pad(out: &mut Vec<u8>, length: usize, signature: usize, block: usize, is_long: bool) {
    let unpadded = length + 1 + usize::from(is_long) + signature;
    let [low, high] = ((unpadded.next_multiple_of(block) - unpadded) as u16).to_le_bytes();
    out.resize(out.len() + 1 + usize::from(u16::from_le_bytes([low, high])), low);
    out.extend(is_long.then_some(high));
}

/// The length without the padding.
fn unpadded(mut bytes: &[u8], is_long: bool) -> Option<usize> {
    let high = if is_long { *bytes.split_off_last()? } else { 0 };
    let low = *bytes.last()?;
    let length = bytes.len().checked_sub(1 + usize::from(u16::from_le_bytes([low, high])))?;
    bytes[length..].iter().all(|byte| *byte == low).then_some(length)
}

/// What protects the messages under one token.
pub struct SymmetricKeys {
    policy: SecurityPolicy,
    encrypts: bool,
    ours: AesDerivedKeys,
    theirs: AesDerivedKeys,
}

impl SymmetricKeys {
    /// 6.7.5
    pub fn derive(
        policy: SecurityPolicy,
        mode: MessageSecurityMode,
        our_nonce: &[u8],
        their_nonce: &[u8],
    ) -> Self {
        Self {
            policy,
            encrypts: mode == MessageSecurityMode::SignAndEncrypt,
            ours: policy.make_secure_channel_keys(their_nonce, our_nonce),
            theirs: policy.make_secure_channel_keys(our_nonce, their_nonce),
        }
    }

    /// Signs and encrypts the chunk from `start` to the end of `out`.
    pub fn seal(&self, out: &mut Vec<u8>, start: usize) -> Result<()> {
        let (secret, mut signature) =
            (start + SYMMETRIC_HEADER, vec![0; self.policy.symmetric_signature_size()]);
        if self.encrypts {
            pad(out, out.len() - secret, signature.len(), AES_BLOCK, false);
        }
        let size = out.len() - start + signature.len();
        set_size(out, start, size);
        self.policy.symmetric_sign(&self.ours, &out[start..], &mut signature).map_err(failed)?;
        out.extend(signature);
        if self.encrypts {
            let plain = out.split_off(secret);
            // The library wants a block to spare.
            out.resize(start + size + AES_BLOCK, 0);
            self.policy.symmetric_encrypt(&self.ours, &plain, &mut out[secret..]).map_err(failed)?;
            out.truncate(start + size);
        }
        Ok(())
    }

    /// The sequence header and the body of a chunk that is genuine.
    pub fn unseal(&self, chunk: &[u8]) -> Result<Vec<u8>> {
        let signed = chunk.len().checked_sub(self.policy.symmetric_signature_size());
        let signed = signed.filter(|signed| *signed > SYMMETRIC_HEADER).ok_or(failed(()))?;
        let mut plain = chunk.to_vec();
        if self.encrypts {
            plain.extend([0; AES_BLOCK]);
            let (cipher, room) = (&chunk[SYMMETRIC_HEADER..], &mut plain[SYMMETRIC_HEADER..]);
            self.policy.symmetric_decrypt(&self.theirs, cipher, room).map_err(failed)?;
        }
        let (data, signature) = plain[..chunk.len()].split_at(signed);
        self.policy.symmetric_verify_signature(&self.theirs, data, signature).map_err(failed)?;
        let content = &data[SYMMETRIC_HEADER..];
        let length = if self.encrypts { unpadded(content, false).ok_or(failed(()))? } else { content.len() };
        Ok(content[..length].to_vec())
    }
}

/// The most that any policy adds to a chunk's body: the headers, a block of padding and a signature.
pub const OVERHEAD: usize = SYMMETRIC_HEADER + SEQUENCE_HEADER + AES_BLOCK + 32;

/// What protects an OpenSecureChannel message.
pub struct AsymmetricKeys<'a> {
    pub policy: SecurityPolicy,
    pub ours: &'a PrivateKey,
    pub theirs: &'a PublicKey,
}

impl AsymmetricKeys<'_> {
    /// Signs and encrypts a chunk, whose first `header` bytes stay readable.
    pub fn seal(&self, mut chunk: Vec<u8>, header: usize) -> Result<Vec<u8>> {
        let mut signature = vec![0; self.ours.size()];
        let block = self.policy.asymmetric_padding_info(self.theirs).block_size;
        let length = chunk.len() - header;
        pad(&mut chunk, length, signature.len(), block, self.theirs.size() > SHORT_KEY_BYTES);
        let size = header + (chunk.len() - header + signature.len()) / block * self.theirs.size();
        set_size(&mut chunk, 0, size);
        self.policy.asymmetric_sign(self.ours, &chunk, &mut signature).map_err(failed)?;
        chunk.extend(signature);
        let plain = chunk.split_off(header);
        chunk.resize(size, 0);
        self.policy.asymmetric_encrypt(self.theirs, &plain, &mut chunk[header..]).map_err(failed)?;
        Ok(chunk)
    }

    /// The sequence header and the body of a chunk that is genuine.
    pub fn unseal(&self, header: &[u8], cipher: &[u8]) -> Result<Vec<u8>> {
        let plain = decrypt(self.policy, self.ours, cipher)?;
        let signed = plain.len().checked_sub(self.theirs.size()).ok_or(failed(()))?;
        let (content, signature) = plain.split_at(signed);
        self.policy
            .asymmetric_verify_signature(self.theirs, &[header, content].concat(), signature)
            .map_err(failed)?;
        let length = unpadded(content, self.ours.size() > SHORT_KEY_BYTES).ok_or(failed(()))?;
        Ok(content[..length].to_vec())
    }
}

/// The library panics on what is not whole blocks, and each block costs milliseconds.
pub fn decrypt(policy: SecurityPolicy, key: &PrivateKey, cipher: &[u8]) -> Result<Vec<u8>> {
    if !cipher.len().is_multiple_of(key.size()) || cipher.len() > MAX_RSA_BLOCKS * key.size() {
        return Err(failed(()));
    }
    let mut plain = vec![0; cipher.len()];
    let length = policy.asymmetric_decrypt(key, cipher, &mut plain).map_err(failed)?;
    plain.truncate(length);
    Ok(plain)
}
