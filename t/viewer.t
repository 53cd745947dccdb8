#!/usr/bin/env perl

# `viewer` names a signed field, and its value stays text.

use strict;
use warnings;

use FindBin;
use lib "$FindBin::Bin/lib";

use Digest::MD5 qw(md5_hex);
use Digest::SHA qw(hmac_sha256_hex);
use Test::More;

use SignedUrls::Leaks;
use SignedUrls::Nginx;
use SignedUrls::Sign;

my $CUSTOM = 'algorithm: custom, hash: hmac-sha256, secret: right-secret, signature: $arg_s, expires: $arg_e';
my $t      = SignedUrls::Nginx->new->write(revoked => "# none yet\n", 'policy.yaml' => <<"END")->start(<<"CONF");
revocations: revoked
default: { algorithm: jwt, secret: $JWT_SECRET, viewer: sub, session: { secret: session-secret } }
exceptions:
  - { path: /id/, algorithm: akamai, secret: aabbccdd, viewer: id }
  - { path: /data/, algorithm: akamai, secret: aabbccdd, viewer: data }
  - { path: /acl/, algorithm: akamai, secret: aabbccdd, signQuery: true, viewer: user }
  - { path: /uid/, algorithm: alibaba, type: a, secret: right-secret, viewer: uid }
  - { path: /edge/, algorithm: edgecdnx, keys: [{ name: k1, secret: right-secret }], viewer: user }
  - { path: /arg/, $CUSTOM, template: "\$uri|\$arg_e|\$arg_user", viewer: \$arg_user }
  - { path: /header/, $CUSTOM, template: "\$uri|\$arg_e|\$http_x_user", viewer: \$http_x_user }
  - { path: /none/, algorithm: jwt, secret: $JWT_SECRET }
END
log_format viewer '"\$signed_urls_viewer"';
server { listen 127.0.0.1:%%PORT%%; signed_urls_config policy.yaml; $SHOW access_log %%DIR%%/viewers.log viewer; location / { empty_gif; } }
CONF

sub viewer { my (@request) = @_; return join ' ', map { $_ // '-' } @{ $t->request(@request) }{qw(x-status x-viewer)} }

my $end    = time + 600;
my $custom = sub { "$_[0]?e=$end&s=" . hmac_sha256_hex("$_[0]|$end|$_[1]", 'right-secret') };
my $edge   = sub { edgecdnx(base => $t->base, path => '/edge/a', query => $_[0]) };
my %ann    = (
    'a claim'              => [jwt('/a', sub => 'ann')],
    "akamai's id"          => [akamai(path => '/id/a',   after => '~id=ann~data=x')],
    "akamai's data"        => [akamai(path => '/data/a', after => '~id=x~data=ann')],
    "alibaba's uid"        => ["/uid/a?auth_key=$end-r-ann-" . md5_hex("/uid/a-$end-r-ann-right-secret")],
    'a signed parameter'   => [$edge->('a=1&user=%61nn')],
    "a template's \$arg_"  => [$custom->('/arg/a', 'ann') . '&user=ann'],
    "a template's \$http_" => [$custom->('/header/a', 'ann'), headers => ['X-User: ann']],
);
is viewer(@{ $ann{$_} }), 'valid ann', $_ for sort keys %ann;
is viewer($custom->('/arg/a', 'ann') . '&%75ser=bob&USER=ann'), 'valid ann', 'of two spellings, the one that is signed';
is viewer(jwt('/a', sub => 42)),                     'valid 42',    'a number';
is viewer(jwt('/a', sub => 'ann', exp => time - 9)), 'expired ann', 'an expired token';
is viewer(jwt('/a', @$_)), 'valid -', 'a claim that is absent, empty or no text' for [], [sub => ''], [sub => undef], [sub => ['ann']];
is viewer(jwt('/none/a', sub => 'ann')),                                'valid -',         'no option';
is viewer($edge->('user=ann') =~ s/ann/bob/r),                          'bad_signature -', 'a changed name';
is viewer($edge->('user=ann&user=bob')),                                'malformed -',     'two names';
is viewer(akamai(path => '/acl/a', acl => '/acl/*') . '&user=ann'), 'valid -',         'a parameter that this link does not sign';

my %shown = ("a\r\nSet-Cookie: b=c" => 'a%0D%0ASet-Cookie: b=c', qq(d","rate":1,"e":"\\) => qq(d","rate":1,"e":"\\), "f\0%41 5% #" => 'f%00%2541 5% #', "J\xC3\xBCrgen" => "J\xC3\xBCrgen", 'g' x 300 => 'g' x 255);
my @sessions;
for my $name (sort keys %shown) {
    my $first = $t->request(jwt('/v/main.m3u8', sub => $name));
    push @sessions, ['/v/1.ts', cookie => cookie_of($first)];
    is "$first->{'x-viewer'}, " . viewer(@{ $sessions[-1] }), "$shown{$name}, valid $shown{$name}", 'odd text stays text, in a header and through a grant';
}
append($t, revoked => join '', map { 'viewer ' . escape($_) . "\n" } sort(keys %shown), 'ann');
becomes($t, $ann{$_}, 'revoked', "revoked: $_") for sort keys %ann;
$t->verdict_is($_, 'revoked', 'odd text is revoked by its percent-encoding') for @sessions;
$t->stop;
is join('', grep { !/^"[^"]*"$/ } split /\n/, slurp($t->dir . '/viewers.log')), '', 'each line of the log is one field';

for my $unsigned (
    'algorithm: cloudflare, secret: right-secret, viewer: user',
    'algorithm: fastly, secret: right-secret, viewer: user',
    'algorithm: akamai, secret: aabbccdd, viewer: user',
    'algorithm: alibaba, type: b, secret: right-secret, viewer: uid',
    'algorithm: alibaba, type: a, signatureFormat: "[P][T][S]", secret: right-secret, viewer: uid',
    "algorithm: jwt, secret: $JWT_SECRET, viewer: \$http_x_user",
    map {qq($CUSTOM, template: "\$uri|\$arg_e", viewer: $_)} qw(user $arg_user $cookie_user),
) {
    my ($loads, $said) = $t->write('bad.yaml' => "default: { $unsigned }")->check('signed_urls_config bad.yaml;');
    like $loads ? 'it loads' : $said, qr/default\.viewer: is not signed/, "an error: $unsigned";
}
done_testing;
