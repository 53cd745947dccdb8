#!/usr/bin/env perl

# The limits and revocation work with the links of the object stores and of the open standards.
# Each algorithm's own test shows that the command's links agree with another signer's.

use strict;
use warnings;

use FindBin;
use lib "$FindBin::Bin/lib";

use Test::More;

use SignedUrls::Counts;
use SignedUrls::Leaks;
use SignedUrls::Nginx;
use SignedUrls::Sign;

my %PROTECTIONS = (
    azure => 'azure, account: example, viewer: rscl',
    cat   => 'cat, viewer: sub',
    gcs   => 'gcs, viewer: user',
    rfc   => 'uri-signing, viewer: sub',
    s3    => 's3, versions: [2], viewer: response-content-language',
);
my %LIMITS = (uses => 'maxUses: 1', streams => 'maxStreams: 1, maxClients: 1, session: { secret: session-secret }');
my $KEYS   = 'keys: [{ name: k1, secret: 00112233445566778899aabbccddeeff }]';
my $rules  = join '', map { my $name = $_; map {"  - { path: /$name/$_/, algorithm: $PROTECTIONS{$name}, $KEYS, $LIMITS{$_} }\n"} keys %LIMITS } keys %PROTECTIONS;

my $t = SignedUrls::Nginx->new->write(revoked => '', 'policy.yaml' => "revocations: revoked\ndefault: { algorithm: deny }\nexceptions:\n$rules");
$t->start($ZONE . counting_server('location / { empty_gif; }'));
my @config = ('--config', $t->dir . '/policy.yaml');

sub sign {
    my ($path, $viewer) = @_;
    return succeed($COMMAND, 'sign', @config, '--viewer', $viewer, $t->base . $path) =~ s{^http://[^/]+|\n}{}gr;
}

# Opens a playlist, and returns the request for its segment.
sub start {
    my ($folder, $viewer) = @_;
    return ["$folder/1.ts", cookie => cookie_of($t->request(sign("$folder/main.m3u8", $viewer), from => '192.0.2.1'))];
}

for my $name (sort keys %PROTECTIONS) {
    my $link = sign("/$name/uses/a", 'ann');
    is outcomes($t, $link, 1, 2), 'valid used_up', "$name: maxUses";
    succeed($COMMAND, 'revoke', @config, $t->base . $link);
    becomes($t, [$link, from => '192.0.2.1'], 'revoked', "$name: a revoked link");

    my $older = start("/$name/streams/a", "bob-$name");
    is outcomes($t, $older, 1, 2), 'valid too_many_clients', "$name: maxClients";
    my $newer = start("/$name/streams/b", "bob-$name");
    is join(' ', map { outcomes($t, $_, 1) } $older, $newer), 'too_many_streams valid', "$name: maxStreams";
    succeed($COMMAND, 'revoke', @config, '--viewer', "bob-$name");
    becomes($t, [@$newer, from => '192.0.2.1'], 'revoked', "$name: a revoked viewer's stream");
}

$t->stop;
done_testing;
