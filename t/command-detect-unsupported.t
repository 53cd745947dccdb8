#!/usr/bin/env perl

# signed-urls detect names the frameworks' formats that no algorithm verifies, and takes no supported format for one.

use strict;
use warnings;

use FindBin;
use lib "$FindBin::Bin/lib";

use Digest::SHA qw(hmac_sha1_hex hmac_sha256 hmac_sha256_hex);
use Test::More;

use SignedUrls::Nginx;
use SignedUrls::Sign;

my $t = SignedUrls::Nginx->new->write(secret => 'made-up-key');

sub report {
    my ($target, @flags) = @_;
    my $result = run($COMMAND, 'detect', '--secret-file', $t->dir . '/secret', @flags, "https://cdn.example.com$target");
    return "$result->{exit} $result->{err}";
}

sub format_is {
    my ($format, $target, @flags) = @_;
    local $Test::Builder::Level = $Test::Builder::Level + 1;
    return like report($target, @flags), qr/\A1 This is \Q$format\E format, which is not supported\.(?!.*key)/s, "$format format: $target";
}

# Made by Django 5.2 and itsdangerous 2.2, with the key above.
my $django = 'eyJmaWxlIjoiYS5tcDQifQ:1xgvIw:D98J0XkWHjS4xSMN8fSr4UcCIMCvdW1UpBrHvFCI9RA';
my $flask  = 'eyJmaWxlIjoiYS5tcDQifQ.ay3Yug.IBMWAzMklcRScYLVrkZ_SIvKNLM';
format_is("Django's", $_) for "/a.mp4?token=$django", "/download/$django/", map { '/a.mp4?s=' . escape($_) } qw(
    /media/a.mp4:-0MfnRkBOmaKwYK8zD7sJM6MLk8fjz6gknNxt1YZV50
    a.mp4:1xgvIw:YWLmEV2sDAkFRiyOTEjC8Bt9M3Oir6f_vROkLkPVWlc
    .eJyrVkpTslJKpD1QqgUAPkUnpA:1xgvIw:tRwlmmWBzIel4pAQ4EfMGmfh0pSbsfAqyb9EThY4mwE
    a.mp4:qeTbVEG_MEdxFho-hDHYp7HBves
    WzFd:yh6FrzAYAEOGb-DPsMBOgfctO4fp59lTSF3CpjWqJr4
);
format_is("Django's", '/a.mp4', '--cookie', "access=$django");
format_is("itsdangerous'", $_) for "/download/$flask", map {"/a.mp4?token=$_"} $flask, qw(
    a.mp4.zAzaK-u8ftYNI75MQw5HOvDz_c0
    a.mp4.ay3Yug.vd16E8rYRyLPHajqcJDtIEMpl_A
    eyJmaWxlIjoiYS5tcDQifQ.vAEaztNf1aHyoJX3X20mNXmY8t0
    .eJyrVkpTslJKpD1QqgUAPkUnpA.Jofqcm-bmAOvNIstMrz1Rv3Bz9E
    eyJmaWxlIjoiYS5tcDQifQ.ay3Yug.WdC_TWCwg7GGR9ZUgD974znOJfYtEa86CoKg3m4CtKY
);

# These follow the source of ActiveSupport::MessageVerifier. The data is the number 42 in Ruby's Marshal format.
sub rails { my ($data, $hmac) = @_; return escape("$data--" . ($hmac // \&hmac_sha1_hex)->($data, 'a derived key')) }
my $blob_id = '{"_rails":{"message":"BAhpLw==","exp":null,"pur":"blob_id"}}';
format_is("Rails'", $_)
    for '/rails/active_storage/blobs/redirect/' . rails(base64($blob_id)) . '/a.mp4',
    '/rails/active_storage/disk/' . rails(base64($blob_id =~ s/blob_id/blob_key/r)) . '/a.mp4?disposition=inline',
    '/a.mp4?token=' . rails('BAhpLw=='), '/a.mp4?id=' . rails(unpadded($blob_id), \&hmac_sha256_hex);

like report('/a.mp4?s=ann:' . unpadded(hmac_sha256('ann', 'other'))), qr/may be in Django's format.*Check that this is the key/s, 'the layout alone is not certain';

# Links of supported formats, with another key.
my $time = time + 600;
my $jwt  = join '.', map { unpadded($_) } '{"alg":"HS256"}', qq({"exp":$time}), hmac_sha256('a', 'other');
my $hmac = unpadded(hmac_sha256('a', 'other'));
unlike report(@$_), qr/not supported/, "supported: @$_"
    for ["/a.mp4?token=$jwt"], ["/a.mp4?t=$time:$hmac"], ["/a.mp4?t=$time.$hmac"], ['/a--' . hmac_sha1_hex('a', 'other') . '/a.mp4'],
    [cloudflare(path => '/a.mp4') . "&next=$django"], ["/a.mp4?e=$time&st=$hmac", '--cookie', "session=$flask"];

done_testing;
