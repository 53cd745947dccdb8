#!/usr/bin/env perl

# RFC 9246, with tokens from PyJWT.

use strict;
use warnings;

use FindBin;
use lib "$FindBin::Bin/lib";

use Digest::SHA qw(sha256);
use JSON::PP qw(encode_json);
use Test::More;

use SignedUrls::Jwt qw($JWT_SECRET);
use SignedUrls::Nginx;
use SignedUrls::Sign;

my ($BASE, $NAME, $soon) = ('https://cdn.example.com', 'URISigningPackage', time + 600);
my $t    = SignedUrls::Nginx->new->key_pair(ec => 'EC');
my $dir  = $t->dir;
my @jwks = map { +{ kty => 'oct', k => unpadded($JWT_SECRET), %$_ } } { kid => 'one', alg => 'HS256' }, { kid => 'enc', use => 'enc' };
$t->write(secret => $JWT_SECRET, other => 'x' x 32, 'jwks.json' => encode_json({ keys => \@jwks }), 'policy.yaml' => <<"END")->start(<<"END");
default: &rfc { algorithm: uri-signing, keys: [{ name: hs, secretFile: secret }, { name: ec, publicKeyFile: ec.pem }] }
exceptions:
  - { <<: *rfc, path: /named/, signField: t }
  - { <<: *rfc, path: /unscoped/, requireScope: false }
  - { <<: *rfc, path: /claims/, claims: { iss: shop } }
  - { <<: *rfc, path: /once/, maxUses: 1 }
  - { path: /jwks/, algorithm: uri-signing, jwksFile: jwks.json }
END
signed_urls_zone 1m state=state;
server {
    listen 127.0.0.1:%%PORT%%;
    signed_urls_config policy.yaml;
    signed_urls_base_url https://CDN.example.com:443;
    add_header X-Status \$signed_urls_status always;
    add_header X-Uri \$signed_urls_uri always;
    location / { proxy_pass http://127.0.0.1:%%PORT_origin%%; }
}
END

sub hash_of { return (cdniuc => 'hash:sha-256;' . unpadded(sha256("$BASE$_[0]"))) }
sub regex   { return (cdniuc => "regex:https://cdn\\.example\\.com$_[0]") }

# Each case is a status, a target in which @ stands for the token's parameter, and claims.
my @cases = (
    (map { ['valid', "$_?@", hash_of($_)] } '/v/a.mp4', '/v/my%20film%20%C3%A9.mp4', '/v/a+b,c;d=e', '/v/100%25%3F%23', '/v//a%2Fb'),
    (map { ['valid', $_, hash_of('/v/a;x/b?p=1&q=2')] } '/v/a;x/b?@&p=1&q=2', '/v/a;x/b?p=1&@&q=2', '/v/a;x/b?p=1&q=2&@', '/v/a;x/b;@?p=1&q=2',
        '/v/a;@;x/b?p=1&q=2', '/v/a;x;@/b?p=1&q=2', '/@/v/a;x/b?p=1&q=2', '/v/@/a;x/b?p=1&q=2', '/v/a;x/b/@?p=1&q=2'),
    ['valid',         '/@',             hash_of('/')],
    ['valid',         '/%76/%c3%a9?@',  hash_of('/v/%C3%A9')],
    ['out_of_scope',  '/v/b?@',         hash_of('/v/a')],
    ['out_of_scope',  '/v/a?x&@',       hash_of('/v/a')],
    ['valid',         '/v/123.ts?@',    regex('/v/[[:digit:]]{3}\.ts')],
    ['out_of_scope',  '/v/123.ts.x?@',  regex('/v/[0-9]{3}\.ts')],
    ['out_of_scope',  '/v/a?@',         cdniuc => 'regex:/v/a'],
    ['out_of_scope',  '/v/ax?@',        regex('/v/a|x')],
    ['valid',         '/v/a%2Fb?x&@',   regex('/v/.*')],
    ['out_of_scope',  '/v/a%2Fb?@',     regex('/v/[^/]*')],
    ['out_of_scope',  '/v//b?@',        regex('/v/[^/]*/b')],
    ['out_of_scope',  '/v/a.key?.ts&@', regex('/v/.*\.ts')],
    ['out_of_scope',  '/v/a.key?.ts&@', regex('/v/.*\.ts(\?.*)?')],
    ['out_of_scope',  '/w?/v/a&@',      regex('.*/v/.*')],
    ['out_of_scope',  '/v/a.ts?x&@',    regex('/v/a\.ts')],
    ['valid',         '/v/a.ts?x?y&@',  regex('/v/.*\.ts(\?.*)?')],
    ['valid',         '/v/a?u=1&@',     regex('/v/.*\?u=1')],
    ['valid',         '/v/a?u=1&@',     regex('/v/.*[?&]u=1')],
    ['out_of_scope',  '/v/a?u=2&@',     regex('/v/.*\?u=1')],
    ['out_of_scope',  '/' . 'a' x 2000 . '?@', regex('/(a+)+b')],
    ['out_of_scope',  '/v/a?@',         cdniuc => undef],
    ['valid',         '/unscoped/a?@',  cdniuc => undef],
    ['out_of_scope',  '/unscoped/a?@',  hash_of('/v/a')],
    ['valid',         '/claims/a?@',    iss => 'shop'],
    ['out_of_scope',  '/claims/a?@',    iss => 'other'],
    ['out_of_scope',  '/v/a?@',         aud => 'other'],
    ['valid',         '/v/a?@',         cdniv => 1, cdnistt => 1, cdniets => 30, cdnistd => 2],
    ['expired',       '/v/a?@',         exp => time],
    ['not_yet_valid', '/v/a?@',         nbf => $soon - 60],
    ['wrong_method',  '/v/a?@',         signed_urls => { methods => ['PUT'] }],
    ['valid',         '/v/a?@',         alg => 'ES256', key => 'ec.key'],
    ['bad_signature', '/v/a?@',         key => 'other', cdniuc => 'regex:('],
    ['valid',         '/jwks/a?@',      kid => 'one'],
    ['bad_signature', '/jwks/a?@',      kid => 'one', alg => 'HS512'],
    ['unknown_key',   '/jwks/a?@',      kid => 'enc'],
    ['missing',       '/named/a?@'],
    ['missing',       '/v/..;@/a'],
    (map { ['malformed', '/v/a?@', @$_] } [exp => undef], [cdniv => 2], [cdniv => '1'], [jti => 'x'], [cdniip => 'x'], [cdnicrit => ['exp']],
        [cdnistt => 1], [cdnistt => 1, cdniets => '30'], [cdnistd => -1],
        map { [cdniuc => $_] } '', 1, ['regex:.*'], 'hash:sha-256;AAAA', 'hash:md5;AAAA', 'regex:(', 'regex:.*)|(.*', 'regex:(.{100}){100}'),
);

sub order {
    my %claims = (exp => $soon, cdniuc => 'regex:.*', @_);
    my ($alg, $key, $kid) = delete @claims{qw(alg key kid)};
    delete @claims{ grep { !defined $claims{$_} } keys %claims };
    return encode_json({ alg => $alg // 'HS256', key => "$dir/" . ($key // 'secret'), header => { $kid ? (kid => $kid) : () }, claims => \%claims }) . "\n";
}

my ($token, @tokens) = split /\n/, succeed({ input => join '', order(), map { order(@$_[2 .. $#$_]) } @cases }, "$TARGET/venv/bin/python", "$ROOT/t/clients/pyjwt.py");
for (@cases) {
    my ($status, $target, @claims) = @$_;
    my $sent     = shift @tokens;
    my $response = $t->verdict_is($target =~ s/@/$NAME=$sent/r, $status, substr($target, 0, 30) . ' with ' . encode_json(\@claims) . " is $status");
    unlike "$response->{'x-uri'} $response->{body}", qr/\Q$sent/, 'and the token is neither shown nor passed on';
}
$t->verdict_is(['/v/a', cookie => "$NAME=$token"], 'valid', 'a cookie');
like $t->body("/named/t=$token/a;x?y"), qr{^/named/a;x\?y$}, 'signField';

sub sign { return succeed($COMMAND, 'sign', '--config', "$dir/policy.yaml", @_) =~ s/^\Q$BASE\E|\n//gr }

my $for_prefix = sign('--prefix', '/v/a+(b).c/', "$BASE/v/a+(b).c/1.ts");
$t->verdict_is($for_prefix =~ s/1\.ts/2.ts/r, 'valid',        'sign --prefix covers the folder');
$t->verdict_is($for_prefix =~ s/\.c/xc/r,     'out_of_scope', 'and its dot is no wildcard');
my @once = map { sign('--expires', $soon, "$BASE/once/a") } 1, 2;
is join(' ', map { $t->request($once[$_ % 2], from => "192.0.2.$_", method => 'PUT')->{'x-status'} } 0 .. 2), 'valid valid used_up', 'each link has its own uses';

$t->stop;
done_testing;
