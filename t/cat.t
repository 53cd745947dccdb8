#!/usr/bin/env perl

# Common Access Tokens: the envelope, where a token may be, and each claim.

use strict;
use warnings;

use FindBin;
use lib "$FindBin::Bin/lib";

use Digest::SHA qw(sha256 sha512256);
use Test::More;

use SignedUrls::Cat;
use SignedUrls::Nginx;

my $t = SignedUrls::Nginx->new;
$t->write('policy.yaml' => <<"END")->start(<<'END');
default: &cat { algorithm: cat, secret: $CAT_SECRET, viewer: sub }
exceptions:
  - { <<: *cat, path: /named/, signField: t }
  - { <<: *cat, path: /unscoped/, requireScope: false }
  - { <<: *cat, path: /claims/, claims: { iss: [shop, other], aud: \$host } }
  - { <<: *cat, path: /fallback/, fallback: { algorithm: allow } }
  - { <<: *cat, path: /s/, session: { secret: session-secret, parents: 1 } }
  - { path: /open/, algorithm: allow }
END
set_real_ip_from 127.0.0.1;
server {
    listen 127.0.0.1:%%PORT%%;
    signed_urls_config policy.yaml;
    signed_urls_country $http_x_country;
    signed_urls_base_url https://CDN.example.com:443;
    signed_urls_log_level error;
    add_header X-Status $signed_urls_status always;
    add_header X-Uri $signed_urls_uri always;
    add_header X-Link $signed_urls_link;
    add_header X-Viewer $signed_urls_viewer;
    location / { proxy_pass http://127.0.0.1:%%PORT_origin%%; }
    location /files/ { }
}
END
my $soon  = time + 600;
my $token = cat();
my $plain = mapping(4 => integer($soon), catu(3 => [1 => '/']));

sub link_to { my ($target, @claims) = @_; return $target . ($target =~ /\?/ ? '&' : '?') . 'CAT=' . cat(@claims) }

sub is_refused_for {
    my ($sent, $reason) = @_;
    local $Test::Builder::Level = $Test::Builder::Level + 1;
    my $before = length $t->log;
    $t->verdict_is("/v/a?CAT=$sent", 'malformed', "malformed: $reason");
    return like substr($t->log, $before), qr/\Q$reason/, 'and the log says so';
}

$t->basics('cat', '/files/a/b.mp4', sub {
    my %link = @_;
    my ($signed, $sent) = map { mapping(4 => integer($_), catu(3 => [0 => $link{path}])) } @link{qw(expires sent_expires)};
    return "$link{sent_path}?CAT=" . mac0($signed, sent => $sent, secret => $link{secret});
}, secret => $CAT_SECRET, moved => 'out_of_scope');

subtest 'where the token is' => sub {
    my $forged = mac0($plain, secret => 'wrong');
    for (
        ["/v/a?x=1&CAT=$token", '/v/a?x=1'], ["/v/a?cat=$token", '/v/a'], ["/v/a?CAT=$forged&cat=$token", '/v/a'],
        ["/v/a?cat=shoes&CAT=$token", '/v/a?cat=shoes'], ["/v/a;CAT=$token", '/v/a'], ["/v;CAT=$token/a?x", '/v/a?x'],
        ["/v/a;x=1;CAT=$token;y=2", '/v/a;x=1;y=2'], ["/v/a;CAT=$forged?CAT=$token", '/v/a'], ["/named/a;t=$token", '/named/a'],
        ['/v/a', '/v/a', cookie => "CAT=$forged; CAT=$token"], ['/v/a', '/v/a', cookie => "cta-common-access-token=$token"],
        ['/v/a', '/v/a', headers => ["CTA-Common-Access-Token: $token"]], ['/named/a', '/named/a', headers => ["T: $token"]],
        ["/v/a?CAT=$forged", '/v/a', headers => [qq(Common-Access-Token: "$token")]],
    ) {
        my ($target, $clean, @options) = @$_;
        my $response = $t->verdict_is([$target, @options], 'valid', join(' ', $target, map { ref ? @$_ : $_ } @options) =~ s/[\w-]{40,}/TOKEN/gr);
        is $response->{'x-uri'}, $clean, 'the shown URL has no token';
        like $response->{body}, qr/^\Q$clean\E$/, 'nor has the upstream\'s';
    }
    is $t->body("/files;CAT=$token/a/b.mp4"), '/files/a/b.mp4', 'the location is chosen without the path parameter';
    $t->verdict_is(["/v/a?CAT=$token", headers => ["Common-Access-Token: $forged"]], 'bad_signature', 'only a header counts, if there is one');
    $t->verdict_is("/v/a?CAT=$token&CAT=$token", 'malformed', 'a repeated parameter');
    $t->verdict_is($_, 'missing', 'no token is found') for "/named/a?CAT=$token", "/v/CAT=$token/a", "/v/..;CAT=$token/a", '/v/a?cat=shoes';
    $t->verdict_is("/fallback/a?CAT=$forged", 'open', 'a fallback is tried');
    unlike $t->request($_)->{'x-uri'}, qr/\Q$token/, 'no token is shown under another rule'
        for map { ("$_;CAT=$token", "$_?cat=$token") } '/open/a', '/named/a';
};

is $t->body("/v/a?cat=mens-running-shoes-and-trainers&CAT=$token"), '/v/a?cat=mens-running-shoes-and-trainers', "the upstream gets the application's own cat";

subtest 'one link has one id' => sub {
    my $id = $t->verdict_is('/v/a?CAT=' . mac0($plain), 'valid', 'the usual form')->{'x-link'};
    like $id, qr/^[0-9a-f]{24}$/, 'has an id';
    my %forms = (
        'no CWT tag'            => [envelope    => sub { tagged(17, array(@_)) }],
        'no tag'                => [envelope    => \&array],
        'an indefinite array'   => [envelope    => sub { join '', "\x9f", @_, "\xff" }],
        'long heads'            => [envelope    => sub { join '', "\xd8\x11\x98\x04", @_[0 .. 2], "\x59\0\x20", substr $_[3], -32 }],
        'an unprotected header' => [unprotected => mapping(4 => text('any'), 1 => integer(-7), x => "\x81\x9f\xf9\0\0\xff")],
    );
    is $t->request('/v/a?CAT=' . mac0($plain, @{ $forms{$_} }))->{'x-link'}, $id, $_ for sort keys %forms;
};

subtest 'a faulty envelope' => sub {
    is_refused_for(mac0($plain, envelope => sub { array(@_) . "\0" }), 'followed by other bytes');
    is_refused_for(mac0("$plain\0"), 'followed by other bytes');
    is_refused_for(mac0($plain, envelope => sub { tagged(18, array(@_)) }), 'tag does not suit');
    is_refused_for(mac0($plain, envelope => sub { array(@_[0 .. 2], bytes(substr $_[3], -32, 8)) }), 'not 32 bytes');
    is_refused_for(mac0($plain, protected => mapping(), unprotected => mapping(1 => integer(5))), 'protected alg');
    is_refused_for(mac0($plain, protected => mapping(1 => integer(4))), 'protected alg');
    is_refused_for(mac0($plain, protected => mapping(1 => integer(5), 2 => array(integer(9)))), 'crit');
    is_refused_for(mac0($plain, unprotected => mapping(9 => "\x81" x 17 . "\0")), 'nested too deeply');
    is_refused_for(mac0($plain, unprotected => mapping(9 => "\x9b" . "\xff" x 8)), 'CBOR is invalid');
    is_refused_for(mac0($plain, unprotected => mapping(9 => bytes('x' x 1024))), 'longer than 1 KiB');
    is_refused_for(mac0("\xa3" . substr($plain, 1) . "\x18\x04" . integer($soon)), 'a key twice');
    is_refused_for(cat(map { $_ => integer(0) } 1000 .. 1063), 'more than 64 entries');
};

subtest 'times, versions and restrictions' => sub {
    $t->verdict_is(link_to('/v/a', 4 => pack 'Cd>', 0xfb, $soon + 0.5), 'valid', 'a float exp');
    $t->verdict_is(link_to('/v/a', 4 => integer(time)), 'expired', 'the second of exp');
    $t->verdict_is(link_to('/v/a', 5 => integer($soon - 100)), 'not_yet_valid', 'nbf');
    $t->verdict_is(link_to('/v/a', 308 => integer(0), 310 => integer(1), map { $_ => mapping() } 320, 322, 323, 999, 'x'), 'valid', 'other claims');
    is_refused_for(cat(4 => undef), 'no exp');
    is_refused_for(cat(4 => integer($soon * 1000)), 'milliseconds');
    is_refused_for(cat(5 => "\xfa\x7f\xc0\0\0"), 'nbf is not a number');
    is_refused_for(cat(catnip => array()), 'has a text label');
    is_refused_for(cat(2 => integer(7)), 'sub is not text');
    is_refused_for(cat(310 => integer(2)), 'catv');
    is_refused_for(cat($_ => integer(1)), "claim $_") for 8, 41 .. 45, 282, 308, 309, 314, 317 .. 319, 321, 324 .. 326, 401 .. 403;
};

subtest 'the policy\'s claims' => sub {
    my @good = (1 => text('other'), 3 => array(text('x'), text('cdn.example.com')));
    is $t->verdict_is(link_to('/claims/a', @good, 2 => text('ann')), 'valid', 'iss and aud')->{'x-viewer'}, 'ann', 'the viewer';
    $t->verdict_is(link_to('/claims/a', @good, @$_), 'out_of_scope', "a wrong or missing claim $_->[0]") for [1 => text('x')], [3 => undef];
    $t->verdict_is(link_to('/v/a', 3 => text('x')), 'out_of_scope', 'an aud that the policy does not name');
    for my $catu (undef, mapping()) {
        $t->verdict_is(link_to('/v/a',        312 => $catu), 'out_of_scope', 'a token without a scope');
        $t->verdict_is(link_to('/unscoped/a', 312 => $catu), 'valid',        'needs requireScope: false');
    }
    $t->verdict_is(link_to('/unscoped/a', catu(3 => [0 => '/b'])), 'out_of_scope', 'which still obeys a catu');
};

subtest 'catu' => sub {
    my $regex = sub { \array(map { defined ? text($_) : "\xf6" } @_) };
    my @parts = ('https', 'cdn.example.com', '', '/v/a%20b/~c.tar.gz', 'x=%2F&y=1', '/v/a%20b', '~c.tar.gz', '~c.tar', '.gz');
    for my $part (0 .. $#parts) {
        for (['valid', $parts[$part]], ['out_of_scope', "$parts[$part]x"]) {
            my ($status, $value) = @$_;
            my @matches = ((map { [$_ => $value] } 0 .. 3), [-1 => \bytes(sha256($value))], [-2 => \bytes(sha512256($value))], [4 => $regex->("^\Q$value\E\$")]);
            $t->verdict_is(link_to('/v/%61%20b/%7ec.tar.gz?x=%2f&y=1', catu($part => $_)), $status, "part $part, match $_->[0]: $status") for @matches;
        }
    }
    for (
        ['valid',        '/v/a.ts',     3 => [1 => '/v/', 2 => '.ts']],
        ['out_of_scope', '/v/a.key',    3 => [1 => '/v/', 2 => '.ts']],
        ['valid',        '/v/12/a',     3 => [4 => $regex->('/(\w)/(\d+)', undef, '12')]],
        ['out_of_scope', '/v/13/a',     3 => [4 => $regex->('/(\w)/(\d+)', undef, '12')]],
        ['out_of_scope', '/v/a',        3 => [4 => $regex->('/v', 'no such group')]],
        ['valid',        '/v/a%2Fb//c', 3 => [1 => '/v/']],
        ['valid',        '/v//a%2Fb',   3 => [0 => '/v//a%2Fb']],
        ['out_of_scope', '/v%2Fa',      3 => [1 => '/v/']],
        ['out_of_scope', '/v/a%2Fb',    5 => [0 => '/v']],
        ['out_of_scope', '/v/a%2fb',    6 => [1 => 'a']],
        ['out_of_scope', '/v/a%2Fb',    3 => [4 => $regex->('^/v/[^/]+$')]],
        ['out_of_scope', '/v//b',       3 => [4 => $regex->('^/v/[^/]*/b$')]],
        ['out_of_scope', '/v/a%20',     3 => [2 => '20']],
        ['out_of_scope', '/v/a.ts;x',   8 => [0 => '.ts']],
        ['malformed',    '/v/%2e%2e/b', 3 => [1 => '/v/']],
        (map { ['malformed', '/v/a', @$_] } [9 => [0 => '']], [3 => []], [3 => [5 => '']], [3 => [1 => \integer(1)]], [3 => [-1 => 'ab']]),
        (map { ['malformed', '/v/a', 3 => [4 => $regex->($_)]] } undef, '(', '(a)\1', '(a{100}){100}', '.?' x 513, '(.?)' x 17),
        ['malformed', '/' . 'a' x 7000, 3 => [4 => $regex->('a.{200}')]],
    ) {
        my ($status, $path, @catu) = @$_;
        $t->verdict_is(link_to($path, catu(@catu)), $status, substr($path, 0, 20) . " by part $catu[0] is $status");
    }
};

subtest 'a session opens no more than its token' => sub {
    my $cookie_path = sub { ($t->verdict_is([@_], 'valid', 'the playlist is served')->{'set-cookie'} // 'none') =~ s/.*Path=([^;]*).*/$1/sr };
    is $cookie_path->(link_to('/s/a/b/main.m3u8', catu(3 => [1 => '/s/a/']))), '/s/a/', 'a prefix token gets a parent directory that it covers';
    is $cookie_path->(link_to('/s/secret/%1080p/1080p.m3u8', catu(3 => [3 => '1080p']))), 'none', 'a literal that matches half of an escape covers no directory';
    is $cookie_path->(link_to('/s/a/main.m3u8?q=sd', catu(3 => [1 => '/s/a/'], 4 => [0 => 'q=sd']))), 'none', 'nor does a token that restricts the query';
    my $wider = 'CAT=' . cat(catu(3 => [1 => '/s/a/']));
    is $cookie_path->(link_to('/s/a/b/main.m3u8', catu(3 => [1 => '/s/a/b/'])), cookie => $wider), '/s/a/b/', 'and another token in the request widens nothing';
};

subtest 'the client' => sub {
    my $v4 = sub { tagged(52, array(integer(shift), bytes(pack 'C*', @_))) };
    for (
        ['valid',        311 => array(integer(64_496), tagged(52, bytes(pack 'C4', 192, 0, 2, 7)))],
        ['valid',        311 => array($v4->(24, 192, 0, 2))],
        ['valid',        311 => array($v4->(24, 192, 0, 2, 0))],
        ['valid',        311 => array(tagged(54, bytes(pack 'x10 n C4', 0xffff, 192, 0, 2, 7)))],
        ['wrong_client', 311 => array($v4->(30, 192, 0, 2), integer(64_496), tagged(54, array(integer(0), bytes(''))))],
        ['wrong_client', 311 => array()],
        ['malformed',    311 => array($v4->(33, 192, 0, 2, 7))],
        ['malformed',    311 => array(tagged(52, bytes("\xc0")))],
        ['malformed',    311 => array(text('192.0.2.7'))],
        ['valid',        313 => array(text('PUT'), text('GET'))],
        ['wrong_method', 313 => array(text('PUT'), text('PUT,GET'))],
        ['wrong_method', 313 => array()],
        ['valid',        316 => array(text('US-CA'), text('GB'))],
        ['wrong_client', 316 => array(text('GB-SCT'))],
        ['valid',        315 => mapping('x-device' => mapping(1 => text('tv'), 2 => text('1')))],
        ['wrong_client', 315 => mapping('X-Device' => mapping(0 => text('tv')))],
        ['wrong_client', 315 => mapping('X-Absent' => mapping(1 => text('')))],
        ['wrong_client', 315 => mapping('X-Twice'  => mapping(0 => text('a')))],
    ) {
        my ($status, @claim) = @$_;
        my @headers = ('X-Country: GB', 'X-Device: tv-1', 'X-Twice: b', 'X-Twice: a');
        $t->verdict_is([link_to('/v/a', @claim), from => '192.0.2.7', headers => \@headers], $status, "claim $claim[0]: $status");
    }
    my $v6 = link_to('/v/a', 311 => array(tagged(54, array(integer(48), bytes(pack 'n2', 0x2001, 0xdb8)))));
    $t->verdict_is([$v6, from => '2001:db8::1'],   'valid',        'an IPv6 network');
    $t->verdict_is([$v6, from => '2001:db8:1::1'], 'wrong_client', 'and another');
};

$t->stop;
done_testing;
