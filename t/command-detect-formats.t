#!/usr/bin/env perl

# detect and verify go by what each algorithm declares. These formats declare the most: keys named by an email
# address, certificates, versions that are off by default, and tokens inside a path segment.

use strict;
use warnings;

use FindBin;
use lib "$FindBin::Bin/lib";

use JSON::PP qw(encode_json);
use Test::More;

use SignedUrls::Cat;
use SignedUrls::Nginx;
use SignedUrls::S3;
use SignedUrls::Sign;

my ($base, $secret, $email) = ('http://cdn.example.com', $CAT_SECRET, 'signer@example.iam.gserviceaccount.com');
my $t   = SignedUrls::Nginx->new->key_pair(right => 'RSA')->key_pair(wrong => 'RSA');
my $dir = $t->dir;
$t->write(
    secret         => $secret,
    wrong          => 'wrong-secret-' x 3,
    'right.crt'    => succeed(qw(openssl req -x509 -subj /CN=test -key), "$dir/right.key"),
    'account.json' => encode_json({ type => 'service_account', client_email => $email, token_uri => 'http://127.0.0.1:1/', private_key => slurp("$dir/right.key") }),
    'oct.json'     => encode_json({ keys => [{ kty => 'oct', alg => 'HS256', k => unpadded($secret) }] }),
);
my @secret = ('--secret-file', "$dir/secret");
my @public = ('--public-key',  "$dir/right.pem");

# Checks that detect prints a policy that matches $expected, and that verify accepts the link under it.
sub detects {
    my ($name, $expected, $key, $url, @client) = @_;
    local $Test::Builder::Level = $Test::Builder::Level + 1;
    my $found = run($COMMAND, 'detect', @$key, @client, $url);
    like $found->{out} =~ s/^ *#.*\n//mgr, $expected, $name or return diag $found->{err};
    my $verdict = run($COMMAND, 'verify', '--config', $t->write('found.yaml' => $found->{out})->dir . '/found.yaml', @client, $url);
    return is $verdict->{exit}, 0, "$name: verify accepts it";
}

sub report { my (@arguments) = @_; return run($COMMAND, 'detect', @arguments)->{err} }

sub explained {
    my ($protection, $url) = @_;
    return run($COMMAND, 'verify', '--config', $t->write('given.yaml' => "default: { $protection }")->dir . '/given.yaml', $url)->{out};
}

sub s3 { my (%order) = @_; return map { "http://$_->[2]$_->[0]" } presign(boto3 => { endpoint => $base, secret => $secret, version => 's3', %order }) }
my ($version2) = s3();
detects('s3, Version 2', qr/algorithm: s3\n  versions: .*2.*\n.*name: AKIDEXAMPLE/s, \@secret, $version2);
like report('--secret-file', "$dir/wrong", $version2), qr/as s3, it is bad_signature/, 's3, Version 2, with another key';
like explained('algorithm: s3, keys: [{ name: AKIDEXAMPLE, secretFile: secret }]', $version2), qr/^likely cause .*versions/m, 'verify names the option';

sub gcs {
    my (@orders) = @_;
    my %defaults = (endpoint => $base, bucket => 'media', name => 'a b.txt', method => 'GET', ttl => 600, key => "$dir/account.json");
    return split /\n/, succeed({ input => join '', map { encode_json({ %defaults, %$_ }) . "\n" } @orders }, "$TARGET/venv/bin/python", "$ROOT/t/clients/gcs.py");
}
my ($v2, $v4) = gcs({ version => 'v2' }, { version => 'v4' });
my $gcs = qr/algorithm: gcs\n  keys:\n    - name: \Q$email\E\n/;
detects('gcs, V2',                 $gcs, \@public, $v2);
detects('gcs, V4',                 $gcs, \@public, $v4);
detects('gcs, with a certificate', $gcs, ['--public-key', "$dir/right.crt"], $v4);
like report('--public-key', "$dir/wrong.pem", $v4), qr/as gcs, it is bad_signature/, 'gcs, with another key';

my $cat = cat();
detects("cat, in $_->[0]", qr/algorithm: cat\n  secretFile/, \@secret, @$_[1 .. $#$_])
    for ['the query', "$base/a.mp4?CAT=$cat"], ['the path', "$base/v;CAT=$cat/a.mp4"], ['a cookie', "$base/a.mp4", '--cookie', "CAT=$cat"],
    ['a header', "$base/a.mp4", '--header', "CTA-Common-Access-Token: $cat"];
detects('cat, under another name', qr/algorithm: cat\n  signField: t\n/, \@secret, "$base/a.mp4?t=$cat");
like report('--secret-file', "$dir/wrong", $_), qr/holds a Common Access Token\n  as cat, it is bad_signature/, 'cat, with another key' for "$base/a?CAT=$cat", "$base/a;CAT=$cat";
like explained('algorithm: jwt, secretFile: secret', "$base/a?token=$cat"), qr/^likely cause .*algorithm: cat/m, 'verify finds that a token is a cat';

my $order = { alg => 'HS256', key => "$dir/secret", header => {}, claims => { exp => time + 600, cdniuc => 'regex:.*' } };
my $token = 'URISigningPackage=' . succeed({ input => encode_json($order) . "\n" }, "$TARGET/venv/bin/python", "$ROOT/t/clients/pyjwt.py") =~ s/\n//r;
detects("uri-signing, in $_->[0]", qr/algorithm: uri-signing\n/, \@secret, @$_[1 .. $#$_])
    for ['the query', "$base/a.mp4?$token"], ['the path', "$base/v;$token/a.mp4"], ['a segment', "$base/$token/a.mp4"], ['a cookie', "$base/a.mp4", '--cookie', $token];
detects('uri-signing, with a set of secrets', qr/algorithm: uri-signing\n.*jwksFile/s, ['--public-key', "$dir/oct.json"], "$base/a.mp4?$token");
like report('--secret-file', "$dir/wrong", "$base/a;$token"), qr/as uri-signing, it is bad_signature/, 'uri-signing, with another key';
like explained('algorithm: cloudflare, secretFile: secret', "$base/a?$token"), qr/^likely cause .*algorithm: uri-signing/m, 'verify finds that a token is for uri-signing';

done_testing;
