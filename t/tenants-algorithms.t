#!/usr/bin/env perl

# Every algorithm takes its keys from a key directory, in nginx and in the command.

use strict;
use warnings;

use FindBin;
use lib "$FindBin::Bin/lib";

use Test::More;

use SignedUrls::Leaks;
use SignedUrls::Nginx;
use SignedUrls::Tenants;

my $BASE        = 'https://cdn.example.com';
my @protections = split /\n/, slurp("$ROOT/crates/signed-urls/tests/common/protections.txt");
my $t           = SignedUrls::Nginx->new->write(key_files(qw(acme__k1 globex__k1)));
my $dir         = $t->dir;
$t->key_pair($_ => 'RSA')->write("public/${_}__k1" => slurp("$dir/$_.pem")) for qw(acme globex);

# A policy with one rule for each protection. $keys gives the option for a folder and its kind of key.
sub policy {
    my ($keys) = @_;
    return join "\n", 'default: { algorithm: deny }', 'exceptions:', map {
        my @kind = $protections[$_] eq 'cloudfront' ? qw(public publicKeyFile) : qw(keys secretFile);
        "  - { path: /p$_/, algorithm: $protections[$_], ${\ $keys->(@kind)} }";
    } 0 .. $#protections;
}

# Each algorithm's own test shows that links made with listed keys agree with another signer's.
$t->write('listed.yaml' => policy(sub {"keys: [{ name: k1, $_[1]: $_[0]/acme__k1 }]"}), 'policy.yaml' => "tenant: \$http_x_tenant\n" . policy(sub {"keyDirectory: $_[0]"}));
$t->start("signed_urls_base_url $BASE; $TENANT_SERVER");
my $end = 60 * int(time / 60) + 540;

for my $index (0 .. $#protections) {
    my $protection = $protections[$index];
    my @flags      = ('--expires', $end, ($protection =~ /bindClientIp/ ? qw(--client-ip 127.0.0.1) : ()), ($protection eq 'cloudfront' ? ('--private-key', "$dir/acme.key") : ()));
    for my $policy (['listed.yaml'], [qw(policy.yaml --tenant acme)]) {
        my ($file, @tenant) = @$policy;
        my ($url,  $cookie) = split /[\t\n]/, succeed($COMMAND, 'sign', '--config', "$dir/$file", @tenant, @flags, "$BASE/p$index/a/b.mp4");
        my @request = ($url =~ s/^\Q$BASE//r, host => 'cdn.example.com', $cookie ? (cookie => $cookie) : ());
        is join(' ', map { status($t, as_tenant($_, @request)) } qw(acme globex nobody)), 'valid bad_signature denied', "$protection, signed by $file";
    }
}

$t->stop;
done_testing;
