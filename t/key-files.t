#!/usr/bin/env perl

# Public and private keys in PEM, as OpenSSL writes them and as deployment tools damage them.

use strict;
use warnings;

use FindBin;
use lib "$FindBin::Bin/lib";

use Encode qw(encode);
use Test::More;

use SignedUrls::Nginx;
use SignedUrls::Sign;

my $t   = SignedUrls::Nginx->new->serve('/a');
my $dir = $t->dir;

my $private = succeed(qw(openssl ecparam -name prime256v1 -genkey));
sub openssl { return succeed({ input => $private }, 'openssl', @_) }
$t->write('ec.key' => $private);
my ($parameters) = $private =~ /\A(-----BEGIN EC PARAMETERS.*?END EC PARAMETERS-----\n)/s or die "no EC PARAMETERS\n";
my $public       = openssl(qw(pkey -pubout));
my $certificate  = succeed(qw(openssl req -x509 -subj /CN=test -key), "$dir/ec.key");

my %public = (
    parameters  => $parameters . $public,
    text        => "The key in C:\\new\n\n" . openssl(qw(ec -pubout -text)),
    certificate => $certificate . $public,
    trailing    => "$public-----BEGIN NOTE",
    windows     => encode('UTF-16LE', "\x{FEFF}" . ($parameters . $public) =~ s/\n/\r\n/gr),
);
$t->write(map { ("$_.pem" => $public{$_}, "$_.yaml" => <<"END") } keys %public);
default:
  algorithm: cloudfront
  keys: [{ name: K1, publicKeyFile: $_.pem }]
  fallback: { algorithm: jwt, publicKeyFile: $_.pem }
END
$t->start(join "\n", 'signed_urls_base_url http://cdn.test;',
    map {"server { listen 127.0.0.1:%%PORT%%; server_name $_; signed_urls_config $_.yaml; }"} sort keys %public);

my $end       = time + 600;
my $statement = qq({"Statement":[{"Resource":"http://cdn.test/a","Condition":{"DateLessThan":{"AWS:EpochTime":$end}}}]});
my $signature = base64(succeed({ input => $statement }, qw(openssl dgst -sha1 -sign), "$dir/ec.key")) =~ tr{+=/}{\-_~}r;
$t->verdict_is(["/a?Expires=$end&Signature=$signature&Key-Pair-Id=K1", host => $_], 'valid', "a public key file with more in it: $_")
    for sort keys %public;

sub sign_with {
    $t->write('signer.key' => $_[0]);
    return run($COMMAND, 'sign', '--config', "$dir/parameters.yaml", '--private-key', "$dir/signer.key", 'http://cdn.test/a');
}
for (
    ['EC PARAMETERS',   $private],
    ['text',            "Bag Attributes\n    localKeyID: 01\n" . openssl('pkey')],
    ['a certificate',   $certificate . $private],
    ['its public key',  $public . $private],
    ['a damaged block', substr($certificate, 0, 100) . "\n$private"],
) {
    my $link = sign_with($_->[1])->{out} =~ s{^http://cdn.test|\n}{}gr;
    $t->verdict_is([$link, host => 'parameters'], 'valid', "a private key after $_->[0]");
}
$t->stop;

sub escaped { return $_[0] =~ s/\n/\\n/gr }
my $ESCAPED = qr/has \\n written in place of its line breaks/;
like sign_with(escaped($private))->{err}, $ESCAPED, 'a private key with \n for its line breaks';

sub check {
    my ($option, $file) = @_;
    $t->write('key.pem' => $file // '', 'policy.yaml' => "default: { algorithm: jwt, $option }");
    return join '', @{ run($COMMAND, 'check', "$dir/policy.yaml") }{qw(err out)};
}
like check("publicKey: '${\ escaped($public)}'"),  $ESCAPED,       '\n in single quotes';
like check(qq(publicKey: "${\ escaped($public)}")), qr/^\S+: ok$/, 'in double quotes, YAML makes line breaks of them';
like check('publicKeyFile: key.pem', $_->[1]), $_->[2], $_->[0] for (
    ['\n in a file',                      escaped($public),                $ESCAPED],
    ['a private key after EC PARAMETERS', $private,                        qr/^error.*is a private key/],
    ['a private key before the public',   $private . $public,              qr/^error.*is a private key/],
    ['a certificate after EC PARAMETERS', $parameters . $certificate,      qr/^error.*is a certificate/],
    ['EC PARAMETERS alone',               $parameters,                     qr/^error.*starts with -----BEGIN PUBLIC KEY/],
    ['a key that is cut short',           substr($public, 0, 80) . $public, qr/^error.*cut short/],
);
done_testing;
