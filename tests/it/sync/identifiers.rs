//! Normalisation and hashing. The digests come from the platforms' own SDKs.

use rand::rngs::StdRng;
use rand::{RngExt, SeedableRng};
use segmentd::sync::Dialect::{Google, Meta};
use segmentd::sync::{Identifier, Region};

use super::rig::sha256;

fn region(code: &str) -> Option<Region> {
    Some(Region::try_from(code.to_owned()).unwrap())
}

#[test]
fn emails_match_the_vectors() {
    let plain = "5d613390af0918e026d49a56230d3f29c95621cb7cb099dd050c0a7d5b3b3dfd";
    for (dialect, input, digest) in [
        (Meta, "  Tova.Quill+News@Example.COM ", plain),
        (Google, "  Tova.Quill+News@Example.COM ", plain),
        (
            Meta,
            "T.Q.Zz+Promo@GMail.com",
            "480f931e54aaee2246b8e5cc0ae62e08ddc4bd29e41922d95a82d9671fcd63ba",
        ),
        (
            Google,
            "T.Q.Zz+Promo@GMail.com",
            "fe5a31c9b2742fc85949cc274f2f057bed375b3b0a54bfa5c98b317f5ee6028c",
        ),
        (
            Google,
            "T.Q.Zz+x@googlemail.com",
            "3fa009c7dced4e09b45c2d7828984f98c6dc7192f41d3a2b2cc92cf36f8952eb",
        ),
    ] {
        assert_eq!(Identifier::email(input, dialect).unwrap().value(), digest, "{input}");
    }
}

#[test]
fn phones_match_the_vectors_in_any_region() {
    for (dialect, input, digest) in [
        (
            Meta,
            "+1 (415) 555-0142",
            "61c16289716534ac3a5992f613d7a9fefa5e9c12b8fd27f187387da9efeafd8c",
        ),
        (
            Google,
            "+1 (415) 555-0142",
            "abbf04d6f629b136344993dfb197f1fd9296f712eaf103ebc22b1cc29fb0f135",
        ),
        (
            Meta,
            "0044 20 7946 0123",
            "9b48e488a39eabd0e13d5893897b88695cec8e22d254304d278a7008a0b2a439",
        ),
        (
            Google,
            "+44 20 7946 0123",
            "13745d12e37fafef7863b39f53fe5e43f3861156b0bac7bb322b71efb9414ea9",
        ),
    ] {
        for region in [None, region("US"), region("gb")] {
            let phone = Identifier::phone(input, region, dialect);
            assert_eq!(phone.unwrap().value(), digest, "{input} in {region:?}");
        }
    }
}

#[test]
fn a_mobile_id_is_lowered_and_not_hashed() {
    let id = Identifier::mobile_ad_id("6D1F0A3C-52B7-4E89-9C04-A1B2C3D4E5F6").unwrap();
    assert_eq!(id.value(), "6d1f0a3c-52b7-4e89-9c04-a1b2c3d4e5f6");
}

#[test]
fn a_national_number_takes_the_region_and_loses_its_trunk_prefix() {
    for (input, code, e164) in [
        ("020 7946 0123", "GB", "+442079460123"),
        ("+44 (0)20 7946 0123", "US", "+442079460123"),
        ("(415) 555-0142 ext. 7", "US", "+14155550142"),
        ("02 1234 5678", "IT", "+390212345678"),
    ] {
        let phone = Identifier::phone(input, region(code), Google);
        assert_eq!(phone.unwrap().value(), sha256(e164), "{input}");
    }
}

#[test]
fn what_makes_no_sense_is_unusable() {
    let long = format!("{}@example.com", "a".repeat(250));
    for input in
        ["tova quill@example.com", "tova", "@example.com", "a@b@c.com", "a@b", "a@b.", &long]
    {
        assert!([Meta, Google].iter().all(|it| Identifier::email(input, *it).is_none()), "{input}");
    }
    assert!(Identifier::email("+promo@gmail.com", Google).is_none());
    for input in ["020 7946 0123", "+1 555", "n/a", "+", "00", "+999 1234 5678"] {
        assert!(Identifier::phone(input, None, Meta).is_none(), "{input}");
    }
    for input in ["00000000-0000-0000-0000-000000000000", "6d1f0a3c", "ana@example.com"] {
        assert!(Identifier::mobile_ad_id(input).is_none(), "{input}");
    }
}

#[test]
fn no_text_makes_the_phone_parser_panic() {
    let pieces = [
        "+",
        "00",
        "011",
        "1",
        "44",
        "415",
        "555",
        "0142",
        "20 7946",
        " ",
        "(",
        ")",
        "-",
        "x",
        "#",
        ";ext=",
        "tel:",
        ";phone-context=",
        ";isub=",
        "/",
        "٣",
        "5",
        "+",
        "é",
        "\0",
        "CALL",
    ];
    let mut rng = StdRng::seed_from_u64(1);
    let regions = [None, region("US"), region("AR"), region("BR")];
    let usable = (0..5_000).filter(|round| {
        let length = rng.random_range(1..8);
        let text: String = (0..length).map(|_| pieces[rng.random_range(0..pieces.len())]).collect();
        Identifier::phone(&text, regions[round % regions.len()], Meta).is_some()
    });
    assert!((1..1_000).contains(&usable.count()));
}
