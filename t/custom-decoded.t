#!/usr/bin/env perl

# ${decoded:arg_NAME}: a template signs a query parameter as the application reads it.

use strict;
use warnings;

use FindBin;
use lib "$FindBin::Bin/lib";

use Digest::MD5 qw(md5_hex);
use Digest::SHA qw(hmac_sha256 hmac_sha256_hex);
use Test::More;

use SignedUrls::Nginx;
use SignedUrls::Sign;

my $t = SignedUrls::Nginx->new->write('policy.yaml' => <<'END')->start(<<'END');
default:
  algorithm: custom
  hash: hmac-sha256
  template: $uri|${decoded:arg_user}|${decoded:arg_plan}|$arg_e
  signature: $arg_s
  expires: $arg_e
  viewer: ${decoded:arg_user}
  secret: right-secret
exceptions:
  - { path: /md5/, algorithm: secure-link, template: "$secret$uri|$secure_link_expires|${decoded:arg_user}", viewer: $arg_user, secret: right-secret }
  - { path: /last/, algorithm: secure-link, template: "$uri|$secure_link_expires|${decoded:arg_user} $secret", secret: right-secret }
  - { path: /mapped/, algorithm: secure-link, template: "$uri|$secure_link_expires|$decoded_arg_user|$secret", secret: right-secret }
  - { path: /long/, algorithm: secure-link, template: "$uri|$secure_link_expires|${decoded:arg_user}::${decoded:arg_plan}|$secret", secret: right-secret }
  - { path: /jwt/, algorithm: jwt, pathClaim: false, claims: { sub: "id-${decoded:arg_user}::${decoded:arg_plan}" }, secret: a-secret-of-thirty-two-bytes-or-more }
END
map $host $decoded_arg_user { default mapped; }
server {
    listen 127.0.0.1:%%PORT%%;
    signed_urls_config policy.yaml;
    location / { add_header X-Status $signed_urls_status always; add_header X-Viewer $signed_urls_viewer; empty_gif; }
}
END
my $end = time + 600;

sub link_for {
    my ($query, $user, $plan) = @_;
    return "/a?$query&e=$end&s=" . hmac_sha256_hex(join('|', '/a', $user, $plan // '', $end), 'right-secret');
}

sub md5_link { return "$_[0]?user=$_[1]&expires=$end&md5=" . md5_hex($_[2]) }

is $t->verdict_is(link_for('user=ann%40example.com', 'ann@example.com'), 'valid', 'an escape')->{'x-viewer'}, 'ann@example.com', 'the viewer';
$t->verdict_is(link_for('user=a+b%2Bc', 'a b+c'),          'valid',         'a + is a space');
$t->verdict_is(link_for('user=a+b', 'a+b'),                'bad_signature', 'and never a plus');
$t->verdict_is(link_for('user=%2541', '%41'),              'valid',         'a value is decoded once');
$t->verdict_is(link_for('user=%C3%A9%26', "\xc3\xa9&"),    'valid',         'UTF-8, and an &');
$t->verdict_is(link_for('user=a%40b', 'a%40b'),            'bad_signature', 'signed as it was sent');
$t->verdict_is(link_for('user=a&User=b', 'a'),             'malformed',     'given twice');
$t->verdict_is(link_for('user=a&plan=b%7Cc', 'a|b', 'c'),  'malformed',     'text cannot move across a separator');
$t->verdict_is(link_for('user=a%7Cb&plan=c', 'a', 'b|c'),  'malformed',     'in either direction');
$t->verdict_is(link_for('user=a%0Ab', "a\nb"),             'malformed',     'a line end');

is $t->verdict_is(md5_link('/md5/a', 'a%20b', "right-secret/md5/a|$end|a b"), 'valid', 'secure-link')->{'x-viewer'}, 'a b', 'a viewer named by $arg_';
$t->verdict_is(md5_link('/md5/a', 'a%80%00%00b', "right-secret/md5/a|$end|a\x80\0\0b"), 'malformed', 'the padding of a length extension');
$t->verdict_is(md5_link('/last/a', 'a%20b', "/last/a|$end|a b right-secret"),       'valid', 'the text before the secret separates no values');
$t->verdict_is(md5_link('/mapped/a', 'a', "/mapped/a|$end|mapped|right-secret"),    'valid', "a similar name is still nginx.conf's");

sub jwt_link {
    my ($query, $sub) = @_;
    my $signed = unpadded('{"alg":"HS256"}') . '.' . unpadded(qq({"exp":$end,"sub":"id-$sub"}));
    return "/jwt/a?$query&token=$signed." . unpadded(hmac_sha256($signed, 'a-secret-of-thirty-two-bytes-or-more'));
}

for (
    ['ann',      'pro',      'valid'],
    [':a:n',     'p:o:',     'valid'],
    ['ann:',     'pro',      'malformed'],
    ['ann',      ':pro',     'malformed'],
    ['ann::pro', 'trial',    'malformed'],
    ['ann',      'pro::one', 'malformed'],
) {
    my ($user, $plan, $status) = @$_;
    my $joined = join '::', $user, $plan;
    $t->verdict_is(md5_link('/long/a', "$user&plan=$plan", "/long/a|$end|$joined|right-secret"), $status, "$user and $plan around ::");
    $t->verdict_is(jwt_link("user=$user&plan=$plan", $joined),                                   $status, "and in a JWT's claim");
}
$t->verdict_is(jwt_link('user=id-7&plan=pro', 'id-7::pro'), 'valid', "the text at the start of a claim separates no values");

my @sign = ($COMMAND, 'sign', '--config', $t->dir . '/policy.yaml', '--expires', $end);
$t->verdict_is(succeed(@sign, '/a?user=a b%40c+d&plan=é') =~ s/\n//r, 'valid', 'sign');
like run(@sign, '/a?user=a|b')->{err}, qr/contains the template's separator/, 'sign refuses what nginx would';
like run(@sign, '/jwt/a?user=a:&plan=b')->{err}, qr/contains the template's separator/, 'for a JWT too';

for (['${decoded:uri}', 'only a query parameter can be decoded'], ['${decoded:arg_}', "needs a parameter's name"], ['${decoded:arg_md5}', 'holds the signature']) {
    my ($variable, $message) = @$_;
    $t->write('bad.yaml' => qq(default: { algorithm: secure-link, template: "\$uri$variable\$secret", secret: right-secret }));
    like run($COMMAND, 'check', $t->dir . '/bad.yaml')->{err}, qr/^error: .*\Q$message/, $message;
}

$t->stop;
done_testing;
