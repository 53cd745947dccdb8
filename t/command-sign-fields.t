#!/usr/bin/env perl

# sign --claim, --viewer, --not-before and --country.

use strict;
use warnings;

use FindBin;
use lib "$FindBin::Bin/lib";

use Test::More;

use SignedUrls::Jwt;
use SignedUrls::Nginx;

my $t = SignedUrls::Nginx->new->key_pair(key => 'EC');
$t->write('policy.yaml' => <<"END")->start(<<'END');
default: { algorithm: cloudflare, secret: right-secret }
exceptions:
  - { path: /jwt/, algorithm: jwt, secret: $JWT_SECRET, viewer: sub }
  - { path: /roles/, algorithm: jwt, secret: $JWT_SECRET, claims: { realm.roles: [a, b] } }
  - { path: /order/, algorithm: jwt, secret: $JWT_SECRET, viewer: jti, maxUses: 1 }
  - { path: /small/, algorithm: jwt, secret: $JWT_SECRET, claims: { signed_urls.maxBodySize: 1k } }
  - { path: /akamai/, algorithm: akamai, secret: aabbccdd, viewer: data }
  - { path: /alibaba/, algorithm: alibaba, type: a, secret: right-secret, viewer: uid }
  - { path: /bunny/, algorithm: bunny, secret: right-secret, viewer: user }
  - { path: /cloudfront/, algorithm: cloudfront, keys: [{ name: k, publicKeyFile: key.pem }], viewer: user }
  - { path: /s3/, algorithm: s3, keys: [{ name: k, secret: right-secret }], viewer: user }
  - { path: /custom/, algorithm: custom, secret: right-secret, hash: hmac-sha256, signature: \$arg_s, expires: \$arg_e,
      template: "\$uri|\$arg_e|\${decoded:arg_u}", viewer: "\${decoded:arg_u}" }
END
signed_urls_zone 1m state=state;
server {
    listen 127.0.0.1:%%PORT%%;
    signed_urls_config policy.yaml;
    signed_urls_country $http_x_country;
    add_header X-Status $signed_urls_status always;
    add_header X-Viewer $signed_urls_viewer;
    location / { empty_gif; }
}
END

sub attempt {
    my ($folder, @flags) = @_;
    push @flags, '--private-key', $t->dir . '/key.key' if $folder eq 'cloudfront';
    return run($COMMAND, 'sign', '--config', $t->dir . '/policy.yaml', @flags, $t->base . "/$folder/a");
}

sub sign {
    my $result = attempt(@_);
    die "@_: $result->{err}\n" if $result->{exit} || $result->{err};
    return $result->{out} =~ s{^http://[^/]+|\n}{}gr;
}

sub status_at { return (run($COMMAND, 'verify', '--config', $t->dir . '/policy.yaml', '--now', $_[1], $t->base . $_[0])->{out} =~ /^status +(\w+)/)[0] }

for my $folder (qw(jwt order akamai alibaba bunny cloudfront s3 custom)) {
    is $t->request(sign($folder, '--viewer', $_))->{'x-viewer'}, $_, "$folder: --viewer $_" for 'ann', "b\xC3\xB6 lee+1\@example.com";
}

is $t->request(sign('small', qw(--method PUT)), method => 'PUT', body => 'x' x 1025)->{code}, 413, 'a limit that claims requires is signed as a limit';

my $start = time + 7200;
for my $folder (qw(jwt akamai cloudfront s3)) {
    my $link = sign($folder, '--not-before', $start);
    $t->verdict_is($link, 'not_yet_valid', "$folder: --not-before");
    is join(' ', map { status_at($link, $start + $_) } -1, 0, 3599, 3601), 'not_yet_valid valid valid expired', "$folder: --ttl counts from it";
}

for my $folder (qw(jwt bunny)) {
    my $link = sign($folder, qw(--country gb --country), 'IE,FR');
    $t->verdict_is([$link, headers => ["X-Country: $_->[0]"]], $_->[1], "$folder: --country, from $_->[0]") for [GB => 'valid'], [FR => 'valid'], [US => 'wrong_client'];
}

sub claims_of {
    my $claims = payload_of(sign(@_));
    delete @$claims{qw(exp path)};
    return $claims;
}
is_deeply claims_of(jwt => map { ('--claim', $_) } 'a=text=1', 'b=[1,"2"]', 'c.d.e=7', 'c.f="7"', 'https://example.com/g=h'),
    { a => 'text=1', b => [1, '2'], c => { d => { e => 7 }, f => '7' }, 'https://example.com/g' => 'h' }, '--claim takes JSON or text, and nests';
is_deeply claims_of(qw(jwt --method PUT --client-ip 192.0.2.1 --country GB --claim), 'signed_urls={"maxBodySize":"1m"}'),
    { signed_urls => { methods => ['PUT'], ip => '192.0.2.1', countries => ['GB'], maxBodySize => '1m' } }, 'flags and --claim fill one signed_urls';
my %limits = (methods => '["PUT"]', ip => '192.0.2.0/24', countries => '["GB"]', contentType => 'image/*');
is_deeply [sort keys %{ claims_of(jwt => map { ('--claim', "signed_urls.$_=$limits{$_}") } keys %limits)->{signed_urls} }], [sort keys %limits],
    'a limit in --claim needs no other flag';
is_deeply claims_of('roles'), { 'realm.roles' => 'a' }, "the first of a required claim's values is written";
is_deeply claims_of(qw(roles --claim realm.roles=b)), { realm => { roles => 'b' } }, 'unless --claim gives it';

for (
    [qr/have no claims; --claim is for jwt/,      qw(bunny --claim a=b)],
    [qr/have no start time; --not-before is for/, qw(bunny --not-before), $start],
    [qr/name no countries; --country is for/,     qw(akamai --country GB)],
    [qr/--viewer needs the option viewer/,        qw(other --viewer ann)],
    [qr/uid cannot hold a -/,                     qw(alibaba --viewer a-b)],
    [qr/would not name that viewer/,              qw(cloudfront --viewer ann --prefix /cloudfront/)],
    [qr/would not name that viewer/,              qw(jwt --viewer), 'a' x 256],
    [qr/must be earlier than the expiry/,         qw(jwt --not-before), $start, '--expires', $start],
    [qr/must last more than 15 minutes/,          qw(s3 --ttl 15m --not-before), $start],
    [qr/signed_urls has an unknown field/,        qw(jwt --claim signed_urls.nope=1)],
    [qr/maxUses needs maxUses in the policy/,     qw(jwt --claim signed_urls.maxUses=1)],
    [qr/give the claim exp as --expires/,         qw(jwt --claim exp=1900000000)],
    [qr/inside one that is not an object/,        qw(jwt --claim path.a=1)],
    [qr/NAME=VALUE/,                              qw(jwt --claim a..b=1)],
    [qr/two-letter code/,                         qw(jwt --country GBR)],
) {
    my ($error, @arguments) = @$_;
    my $result = attempt(@arguments);
    like "$result->{exit} $result->{out}|$result->{err}", qr/\A2 \|.*$error/s, substr "refused: @arguments", 0, 70;
}

$t->stop;
done_testing;
