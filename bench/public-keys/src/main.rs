//! How long each candidate library takes to verify one signature over SHA-256, with its key
//! already parsed where it allows that.

use std::error::Error;
use std::time::Instant;

use aws_lc_rs::rand::SystemRandom;
use aws_lc_rs::rsa::KeySize;
use aws_lc_rs::signature::{self as aws, EcdsaKeyPair, KeyPair, ParsedPublicKey, RsaKeyPair};
use ring::signature::{self as ring_names, UnparsedPublicKey};
use rsa::pkcs1::DecodeRsaPublicKey;

const POLICY: &[u8] = &[b'x'; 130];

fn main() -> Result<(), Box<dyn Error>> {
    let random = SystemRandom::new();
    let rsa_pair = RsaKeyPair::generate(KeySize::Rsa2048)?;
    let mut rsa_signature = [0; 256];
    rsa_pair.sign(&aws::RSA_PKCS1_SHA256, &random, POLICY, &mut rsa_signature)?;
    let ec_pair = EcdsaKeyPair::generate(&aws::ECDSA_P256_SHA256_ASN1_SIGNING)?;
    let ec_signature = ec_pair.sign(&random, POLICY)?;
    let (rsa_key, ec_key, ec_signature) =
        (rsa_pair.public_key().as_ref(), ec_pair.public_key().as_ref(), ec_signature.as_ref());

    println!("| Library | RSA-2048, microseconds | P-256, microseconds |\n| --- | ---: | ---: |");
    let rsa = ParsedPublicKey::new(&aws::RSA_PKCS1_2048_8192_SHA256, rsa_key)?;
    let ec = ParsedPublicKey::new(&aws::ECDSA_P256_SHA256_ASN1, ec_key)?;
    row(
        "aws-lc-rs",
        [&|| rsa.verify_sig(POLICY, &rsa_signature).is_ok(), &|| {
            ec.verify_sig(POLICY, ec_signature).is_ok()
        }],
    );

    let rsa = UnparsedPublicKey::new(&ring_names::RSA_PKCS1_2048_8192_SHA256, rsa_key);
    let ec = UnparsedPublicKey::new(&ring_names::ECDSA_P256_SHA256_ASN1, ec_key);
    row(
        "ring",
        [&|| rsa.verify(POLICY, &rsa_signature).is_ok(), &|| {
            ec.verify(POLICY, ec_signature).is_ok()
        }],
    );

    let rsa =
        rsa::pkcs1v15::VerifyingKey::<sha2::Sha256>::new(rsa::PublicKey::from_pkcs1_der(rsa_key)?);
    let ec = p256::ecdsa::VerifyingKey::from_sec1_bytes(ec_key)?;
    let (rsa_signature, ec_signature) =
        (rsa_signature.as_slice().try_into()?, p256::ecdsa::Signature::from_der(ec_signature)?);
    row(
        "rsa and p256",
        [&|| rsa::signature::Verifier::verify(&rsa, POLICY, &rsa_signature).is_ok(), &|| {
            p256::ecdsa::signature::Verifier::verify(&ec, POLICY, &ec_signature).is_ok()
        }],
    );
    Ok(())
}

/// Prints the median of 2,001 runs of each.
fn row(library: &str, checks: [&dyn Fn() -> bool; 2]) {
    let [rsa, ec] = checks.map(|verifies| {
        let time = |_| {
            let start = Instant::now();
            assert!(verifies(), "{library} refuses a good signature");
            start.elapsed()
        };
        let mut times: Vec<_> = (0..2001).map(time).collect();
        times.sort();
        times[1000].as_micros()
    });
    println!("| {library} | {rsa} | {ec} |");
}
