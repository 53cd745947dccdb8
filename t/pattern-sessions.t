#!/usr/bin/env perl

# Which cat and uri-signing tokens start a session, and what it covers and keeps.

use strict;
use warnings;

use FindBin;
use lib "$FindBin::Bin/lib";

use Digest::SHA qw(sha256);
use JSON::PP qw(encode_json);
use Test::More;

use SignedUrls::Cat;
use SignedUrls::Jwt qw(jwt_of_json);
use SignedUrls::Nginx;
use SignedUrls::Sign;

my $BASE     = 'https://cdn.example.com';
my @CARRIERS = qw(cookie path playlist);
my %SESSIONS = ((map { $_ => "carrier: $_" } @CARRIERS), parents => 'parents: 1');
my $t        = SignedUrls::Nginx->new;
my $rules    = join '', map { <<"END" } sort keys %SESSIONS;
  - { <<: *cat, path: /$_/, session: &$_ { secret: session-secret, $SESSIONS{$_} }, fallback: { algorithm: uri-signing, secret: $CAT_SECRET, session: *$_ } }
END
$t->write(map { ("html/$_/a/b/main.m3u8" => "#EXTM3U\n1.ts\n", "html/$_/a/b/1.ts" => 'media') } keys %SESSIONS);
$t->write('policy.yaml' => <<"END")->start(<<"END");
default: &cat { algorithm: cat, secret: $CAT_SECRET }
exceptions:
$rules  - { path: /rfc/, algorithm: uri-signing, secret: $CAT_SECRET }
END
set_real_ip_from 127.0.0.1;
map \$http_x_plain \$scheme_in_test { default https; yes http; }
server {
    listen 127.0.0.1:%%PORT%%;
    signed_urls_config policy.yaml;
    signed_urls_base_url \$scheme_in_test://cdn.example.com;
    add_header X-Status \$signed_urls_status always;
}
END
my @CLIENT = (from => '192.0.2.7', headers => ['X-Device: tv']);

sub rfc       { return 'URISigningPackage=' . jwt_of_json(encode_json({ exp => time + 600, @_ })) }
sub rfc_regex { return rfc(cdniuc => "regex:https://cdn\\.example\\.com$_[0]") }
sub cat_for   { return 'CAT=' . cat(catu(@_)) }
sub cat_regex { return cat_for(3 => [4 => \array(text($_[0]))]) }

# Follows a link as a player does. Returns the request for a segment, which has no grant if no session starts.
sub play {
    my ($link) = @_;
    my $response = $t->request($link, @CLIENT);
    die "the link got $response->{code}\n" if $response->{code} >= 400;
    return [$response->{location} =~ s{^https?://[^/]+}{}r =~ s/main.*/1.ts/r] if $response->{location};
    return [$link =~ s/main.*//r . (split /\n/, $response->{body})[1], cookie => cookie_of($response)];
}

for my $carrier (@CARRIERS) {
    my $path = "/$carrier/a/b/main.m3u8";
    my %links = (cat => cat_for(0 => [0 => 'https'], 3 => [0 => $path]), 'uri-signing' => rfc(cdniuc => 'hash:sha-256;' . unpadded(sha256("$BASE$path"))));
    for my $name (sort keys %links) {
        $t->verdict_is(play("$path?$links{$name}"), 'valid', "$name, $carrier: a link to a playlist starts a session");
        $t->verdict_is(play("$path;$links{$name}"), 'valid', "$name, $carrier: in a path parameter too");
        $t->verdict_is([@{ play("$path?$links{$name}") }, headers => ['X-Plain: yes']], 'out_of_scope', "$name, $carrier: the grant keeps the scheme");
    }
    my $segment = play("$path?CAT=" . cat(311 => array(tagged(52, array(integer(24), bytes("\xc0\0\2")))), 313 => array(text('GET'))));
    $t->verdict_is([@$segment, from => '192.0.2.9'], 'valid', "$carrier: the grant covers the token's network");
    $t->verdict_is([@$segment, from => '192.0.3.9'], 'wrong_client', "$carrier: and no other");
    $t->verdict_is([@$segment, @CLIENT, method => 'POST'], 'wrong_method', "$carrier: it keeps catm");
    $t->verdict_is([@$segment, @CLIENT, headers => ['Common-Access-Token: ' . cat(4 => integer(time - 60))]], 'valid', "$carrier: it wins over an expired token");
    $t->verdict_is(play("$path?CAT=" . cat(315 => mapping('X-Device' => mapping(0 => text('tv'))))), 'missing', "$carrier: cath starts no session");
}

# The directory that each token's session covers, under parents: 1.
my ($a_dir, $b_dir, $path) = ('/parents/a/', '/parents/a/b/', '/parents/a/b/main.m3u8');
for (
    [$a_dir, 'an exact path',             cat_for(3 => [0 => $path])],
    [$a_dir, 'an exact parent and name',  cat_for(5 => [0 => '/parents/a/b'], 6 => [0 => 'main.m3u8'])],
    [$a_dir, 'a prefix above',            cat_for(3 => [1 => $a_dir])],
    [$b_dir, 'a prefix of the directory', cat_for(3 => [1 => $b_dir])],
    [$b_dir, 'a prefix of the parent',    cat_for(5 => [1 => '/parents/a/b'])],
    [$b_dir, 'an open expression',        cat_regex("^$b_dir")],
    ['none', 'a prefix within the name',  cat_for(3 => [1 => "${b_dir}m"])],
    ['none', 'a name in any directory',   cat_for(3 => [1 => $a_dir], 6 => [0 => 'main.m3u8'])],
    ['none', 'an extension',              cat_for(3 => [1 => $b_dir], 8 => [0 => '.m3u8'])],
    ['none', 'no subdirectories',         cat_for(5 => [0 => '/parents/a/b'])],
    ['none', 'an expression with an end', cat_regex("^$b_dir\[^/]*\$")],
    [$a_dir, 'a literal cdniuc',          rfc_regex("${b_dir}main\\.m3u8")],
    [$a_dir, 'a cdniuc above',            rfc_regex("$a_dir(.+)\$")],
    [$b_dir, 'a cdniuc of the directory', rfc_regex("$b_dir.*")],
    ['none', 'a cdniuc of playlists',     rfc_regex("$b_dir.*\\.m3u8")],
    ['none', 'a cdniuc within the name',  rfc_regex("${b_dir}m.*")],
) {
    my ($expected, $name, $token) = @$_;
    my $response = $t->verdict_is("$path?$token", 'valid', $name);
    is +(($response->{'set-cookie'} // '') =~ /Path=([^;]+)/)[0] // 'none', $expected, "its session covers $expected";
}

# Cookies that cover only odd names must not make a directory's token look like one file's.
my %decoys = (
    'covers a part'       => cat_for(6 => [0 => '%01']),
    'uses up the budget'  => join('; ', ('CAT=' . cat(catu(6 => [0 => '%01'], map { $_ => [4 => \array(text('.{0,400}'))] } 0, 1, 3))) x 8),
);
for my $name (sort keys %decoys) {
    my $response = $t->request($path, cookie => "$decoys{$name}; cta-common-access-token=" . cat(catu(3 => [1 => $b_dir])));
    like $response->{'set-cookie'}, qr/Path=\Q$b_dir\E;/, "a second token that $name does not widen the session";
}

my $token = cat_for(3 => [1 => '/cookie/']);
like $t->request("/cookie/a/b;$token/main.m3u8")->{'set-cookie'}, qr{Path=/cookie/a/;}, 'the cookie reaches URLs that inherit a path parameter';
like $t->request("/cookie/a/b/main.m3u8;$token")->{'set-cookie'}, qr{Path=/cookie/a/b/;}, 'none inherits one after the name';

sub verify { return run($COMMAND, 'verify', '--config', $t->dir . '/policy.yaml', "$BASE$_[0]")->{out} }

my $warning = qr/stream will stop.*give the rule a session/;
like verify('/v/1.ts?CAT=' . cat(323 => mapping())), $warning, 'verify warns of catr without a session';
like verify('/rfc/1.ts?' . rfc(cdniuc => 'regex:.*', cdnistt => 1, cdniets => 30)), $warning, 'and of cdnistt';
unlike verify('/cookie/a/b/main.m3u8?CAT=' . cat(323 => mapping())), $warning, 'but not with a session';

$t->stop;
done_testing;
