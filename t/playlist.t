#!/usr/bin/env perl

# Under carrier: playlist, a link opens its playlist, what that names, and nothing else.

use strict;
use warnings;

use FindBin;
use lib "$FindBin::Bin/lib";

use Digest::SHA qw(hmac_sha256 sha256);
use Test::More;

use SignedUrls::Grant;
use SignedUrls::Nginx;
use SignedUrls::Sign;

sub policy { return <<"END" }
default: &link { algorithm: cloudflare, secret: right-secret, session: &session { keys: [$_[0]], carrier: playlist } }
exceptions:
  - { extensions: jpg, algorithm: allow }
  - { <<: *link, path: /other/ }
  - { <<: *link, path: /short/, session: { <<: *session, ttl: 100 } }
  - { <<: *link, path: /kept/, rewritePath: false }
  - { <<: *link, path: /writable/, methods: [GET, PUT] }
  - { <<: *link, path: /named/, session: { <<: *session, entryNames: [Manifest, "manifest(*)"] } }
  - { path: /chain/, algorithm: fastly, secret: c2VjcmV0, fallback: *link }
  - { path: /bound/, algorithm: cdn77, type: QUERY, bindClientIp: true, secret: right-secret, session: *session }
  - { path: /cdn77/, algorithm: cdn77, type: PATH, secret: right-secret, session: *session }
  - { path: /ever/, algorithm: cdn77, type: QUERY, secret: right-secret, session: *session }
  - { path: /front/, algorithm: alibaba, type: b, secret: right-secret, session: *session }
  - { path: /bunny/, algorithm: bunny, secret: right-secret, session: *session }
  - { path: /edge/, algorithm: edgecdnx, keys: [{ name: k1, secret: right-secret }], session: { carrier: playlist } }
END

my ($old_key, $new_key) = ('{ name: old, secret: session-secret }', '{ name: new, secret: new-secret }');
my $t = SignedUrls::Nginx->new->write('policy.yaml' => policy($old_key))->start(<<'END');
server {
    listen 127.0.0.1:%%PORT%%;
    set_real_ip_from 127.0.0.1;
    signed_urls_config policy.yaml;
    signed_urls_country $http_x_country;
    location / { try_files $uri @origin; }
    location @origin { proxy_pass http://127.0.0.1:%%PORT_origin%%; }
    location /writable/ { proxy_pass http://127.0.0.1:%%PORT_origin%%; }
    location ~ \.show$ { try_files /none @show; }
    location @show { return 200 "$args $request_uri $signed_urls_uri"; }
    location ~ \.rate$ { add_header X-Rate $limit_rate; add_header X-Status $signed_urls_status always; empty_gif; }
    location /moved/ { rewrite ^/moved/(.*) /hls/$1 break; }
}
END
my ($base, $host) = ($t->base, '127.0.0.1:' . $t->port);
my $expires = time + 600;

sub hls { return $t->write("html$_[0]" => join "\n", '#EXTM3U', @_[1 .. $#_], '') }
sub variant { return "#EXT-X-STREAM-INF:BANDWIDTH=1\n$_[0]" }
sub link_to { return cloudflare(path => $_[0], expires => $expires) }
sub token   { return $_[0] =~ s/.*(?=su-grant=)//r }
sub bare    { return $_[0] =~ s/[?&]su-grant=.*//r }

# The targets that a player asks for, once it has fetched an HLS playlist.
sub named_by {
    my ($target, @options) = @_;
    my $directory = $target =~ s{[^/?]*(?:\?.*)?$}{}r;
    my @urls      = map { /^#/ ? /URI="(.*?)"/ : $_ } split /\n/, $t->body($target, @options);
    for (@urls) {
        s{^\Q$base\E}{};
        $_ = "$directory$_" unless m{^/|^\w+:};
        1 while s{/[^/]+/\.\./}{/};
    }
    return @urls;
}

# What the origin is asked for, or the refusal, when a player follows every playlist.
sub played {
    my ($target) = @_;
    my $body = $t->body($target);
    return $body =~ /^#EXTM3U/ ? map { played($_) } named_by($target) : $body;
}

hls('/hls/one.m3u8', 'one-7.ts', 'one-8.ts');
hls('/hls/two.m3u8', 'two-7.ts');
hls('/top.m3u8',     'top-1.ts');
hls('/v/film/video/main.m3u8', '#EXT-X-MEDIA:TYPE=AUDIO,URI="../audio/en.m3u8"', variant('hd/list'));
hls('/v/film/audio/en.m3u8', '1.aac');
hls('/v/film/video/hd/list', '#EXT-X-KEY:METHOD=AES-128,URI="/keys/film.key"', '/store/1.ts', "$base/store/2.ts");
hls('/k/film_,lo,hi,.mp4.urlset/master.m3u8', map { variant("$base/k/film_$_.mp4/index.m3u8") } qw(lo hi));
hls("/k/film_$_.mp4/index.m3u8", "$base/k/film_$_.mp4/seg-1-v1.ts") for qw(lo hi);
is join(' ', played(link_to($_->[1]))), $_->[2], "it plays $_->[0]" for (
    ['a flat layout',               '/hls/one.m3u8',           '/hls/one-7.ts /hls/one-8.ts'],
    ['a playlist at the top level', '/top.m3u8',               '/top-1.ts'],
    ['../audio/, /keys/, root-relative and absolute URLs', '/v/film/video/main.m3u8', '/v/film/audio/1.aac /keys/film.key /store/1.ts /store/2.ts'],
    ["nginx-vod-module's layout",   '/k/film_,lo,hi,.mp4.urlset/master.m3u8', '/k/film_lo.mp4/seg-1-v1.ts /k/film_hi.mp4/seg-1-v1.ts'],
);
is $t->request(link_to('/hls/one.m3u8'))->{'set-cookie'}, undef, 'with no cookie';
is_deeply [map { bare($_) } grep {/su-grant/} named_by(link_to('//hls/%6Fne.m3u8'))], ['//hls/one-7.ts', '//hls/one-8.ts'], 'under another spelling too';
is +(played(link_to('/moved/one.m3u8')))[0], 'status 404', 'URLs resolve against the path before a rewrite';
is $t->request((named_by(link_to('/moved/one.m3u8')))[0])->{'x-status'}, 'valid', 'where their grants hold';

# What a grant does not open.
my ($segment) = named_by(link_to('/hls/one.m3u8'));
my $grant = token($segment);
like $grant, qr/^su-grant=[A-Za-z0-9._~-]{1,91}$/, 'the parameter has at most 100 plain characters';
$t->verdict_is("$_?$grant", 'bad_signature', "never $_") for qw(/hls/two.m3u8 /hls/two-7.ts /hls/one-8.ts /hls/one.m3u8 /hls/ /hls/one-7.ts/x /other/one-7.ts);
$t->verdict_is([$segment, host => $_], 'bad_signature', "never at $_") for 'other.example', '127.0.0.1:1';
$t->verdict_is("$segment&$_", 'bad_signature', "never with $_") for 'id=2', 'CMCD=x;id=2', '_hls_msn=1';
$t->verdict_is($_, 'malformed', 'a grant that is cut or empty, or two of which neither is for the URL')
    for substr($segment, 0, -4), '/hls/one-7.ts?su-grant=', "/hls/one-8.ts?$grant&$grant";
$t->verdict_is([$segment, method => $_], 'wrong_method', "never $_") for qw(PUT DELETE);
is $t->request($segment, method => $_)->{'x-status'}, 'valid', "but $_" for qw(HEAD OPTIONS POST);
is $t->verdict_is("/hls/one-7.ts?_HLS_msn=4&$grant&_DASH_pathway=a&CMCD=br%3D1", 'valid', 'a player may add its own')->{body},
    '/hls/one-7.ts?_HLS_msn=4&_DASH_pathway=a&CMCD=br%3D1', 'which reach the origin';

hls('/q/main.m3u8', 'get.show?id=7&b=x%20y', 'a.ts?mac=ours&expiry=1');
my ($with_query, $like_a_link) = named_by(link_to('/q/main.m3u8'));
is $t->body($with_query), 'id=7&b=x%20y /q/get.show?id=7&b=x%20y /q/get.show?id=7&b=x%20y', 'the grant is gone from $args, $request_uri and $signed_urls_uri';
$t->verdict_is('/q/get.show?b=x+y&' . token($with_query) . '&id=%37', 'valid', 'a query may be respelt');
$t->verdict_is("/q/get.show?$_" . token($with_query), 'bad_signature', "but not become '$_'") for 'id=8&b=x%20y&', 'id=7&', '', 'id=7&id=8&b=x%20y&';
is $t->request("/hls/two-7.ts?$grant")->{'x-uri'}, '/hls/two-7.ts', 'a refused grant is not shown either';
$t->verdict_is($like_a_link, 'valid', "a URL's own query may look like a link");

hls('/up/main.m3u8', 'subtitle.m3u8', variant('list.vtt'));
hls("/up/$_", '/hls/two-7.ts') for qw(subtitle.m3u8 list.vtt);
my ($upload, $list) = named_by(link_to('/up/main.m3u8'));
is $t->body($upload), "#EXTM3U\n/hls/two-7.ts\n", 'a grant for media never mints, whatever the name and the content';
is_deeply [played($list)], ['/hls/two-7.ts'], 'one for a variant does';
is $t->body(link_to('/up/list.vtt')), "#EXTM3U\n/hls/two-7.ts\n", 'nor does a link that is no entry';

# The bytes, against Perl's.
sub expected {
    my ($path, %more) = @_;
    my $link = link_id(hmac_sha256("$path\@$expires", 'right-secret'));
    return 'su-grant=' . url_grant(secret => 'session-secret', rule => '', host => $host, expires => $expires + 21_600, link => $link, %more);
}
is $grant, expected('/hls/one.m3u8', for => ['/hls/one-7.ts']), 'the bytes of a plain grant';
is token($list), expected('/up/main.m3u8', for => ['/up/list.vtt'], playlist => 1), "of a playlist's";
is token($with_query), expected('/q/main.m3u8', for => ['/q/get.show?id=7&b=x%20y']), 'of one with a query';
$t->verdict_is('/hls/one-7.ts?' . expected('/a', for => ['/hls/one-7.ts'], @$_[1, 2]), $_->[0], "Perl's grant with $_->[1] $_->[2]")
    for ['valid', viewer => 'v'], ['expired', expires => time - 5], ['bad_signature', secret => 'right-secret'], ['bad_signature', rule => '/other/'];
$t->verdict_is('/q/a.ts?mac=ours&' . expected('/a', for => ['/q/a.ts?mac=ours'], expires => time - 5), 'expired', "the grant speaks, not the URL's own mac");

$t->write('html/d/main.mpd' => <<'END');
<MPD><Period><AdaptationSet>
  <SegmentTemplate media="$RepresentationID$/s$Number%05d$0.m4s?t=$Time$" initialization="$Bandwidth$.mp4"/>
  <Representation id="lo" bandwidth="100"/><Representation id="hi" bandwidth="900"/><Representation id="top" bandwidth="2000"/>
</AdaptationSet></Period></MPD>
END
my ($media, $start) = $t->body(link_to('/d/main.mpd')) =~ /(su-grant=[\w-]+)/g;
is $media, expected('/d/main.mpd', for => [map {"/d/$_/s<N>0.m4s?t=<N>"} qw(lo hi top)]), "the bytes of a template's grant";
is $start, expected('/d/main.mpd', for => [map {"/d/$_.mp4"} 100, 900, 2000]), 'and of one without numbers';
$t->verdict_is("/d/$_&$media", 'valid', "a template opens $_") for 'lo/s000010.m4s?t=0', 'top/s1234560.m4s?t=90000';
$t->verdict_is("/d/$_&$media", 'bad_signature', "and not $_")
    for 'uhd/s000010.m4s?t=0', 'lo/s0.m4s?t=0', 'lo/s000011.m4s?t=0', 'lo/t000010.m4s?t=0', 'lo/s1a0.m4s?t=0', 'lo/s10.mp4?t=0', 'lo/s10.m4s?t=', 'lo/s10.m4s?t=1&x';
$t->verdict_is("/d/$_->[0].mp4?$start", $_->[1], "\$Bandwidth\$ as $_->[0]") for [900, 'valid'], [901, 'bad_signature'];

# Time.
my (undef, $variant) = my @top = named_by(link_to('/v/film/video/main.m3u8'));
my @below = named_by($variant);
is_deeply [map { end_of($_) - $expires } @top, @below], [(21_600) x 5], 'all grants end together, ttl after the link';
hls('/short/main.m3u8', '1.ts');
is end_of(named_by(link_to('/short/main.m3u8'))) - $expires, 100, 'a written ttl counts from there too';
my $then = time;
wait_for('the next second', sub { time > $then });
hls('/hls/one.m3u8', 'one-6.ts', 'one-7.ts');
is +(named_by(link_to('/hls/one.m3u8')))[1], $segment, 'a later reload by the link gives a segment the same URL';
is_deeply [named_by("$variant&_HLS_msn=2")], \@below, 'and so does one by a grant';
is_deeply [played('/hls/two.m3u8?' . expected('/a', for => ['/hls/two.m3u8'], playlist => 1, expires => time + 60))], ['/hls/two-7.ts'], 'which needs no link';
$t->verdict_is(cloudflare(path => '/hls/one.m3u8', expires => time - 5), 'expired', 'an expired link starts nothing');

hls('/ever/main.m3u8', '1.ts');
my @days = (int time / 86_400);
my ($eternal) = named_by('/ever/main.m3u8?secure=' . cdn77_hash('/ever/main.m3u8', expires => '', secret => 'right-secret'));
push @days, int time / 86_400;
ok + (grep { end_of($eternal) == ($_ + 1) * 86_400 + 21_600 } @days), 'a link with no expiry counts as ending with the UTC day';
is unpack('x C', MIME::Base64::decode_base64url($eternal =~ /su-grant=([\w-]+)/)) & 2, 2, 'and its grants say so';

# The link's limits hold two playlists down.
for my $directory (qw(bound bunny)) {
    hls("/$directory/main.m3u8", variant('low.m3u8'));
    hls("/$directory/low.m3u8",  '1.rate');
}
for (['192.0.2.1', '192.0.2.2'], ['2001:db8::1', '2001:db9::1']) {
    my ($own, $stranger) = @$_;
    my ($bound) = named_by(named_by(cdn77_query(path => '/bound/main.m3u8', ip => $own), from => $own), from => $own);
    $t->verdict_is([$bound, from => $own],      'valid',        "from the link's address, $own");
    $t->verdict_is([$bound, from => $stranger], 'wrong_client', 'and no other');
    cmp_ok length token($bound), '<=', 100, 'within 100 characters';
}
my $limits = 'limit=500&token_countries=GB,FR&token_countries_blocked=FR';
my $digest = sha256("right-secret/bunny/main.m3u8$expires$limits");
my @in_gb  = (headers => ['X-Country: GB']);
my ($limited) = named_by(named_by('/bunny/main.m3u8?token=' . unpadded($digest) . "&$limits&expires=$expires", @in_gb), @in_gb);
is $t->verdict_is([$limited, @in_gb], 'valid', "in the link's country")->{'x-rate'}, 500_000, 'at its rate';
$t->verdict_is([$limited, headers => ["X-Country: $_"]], 'wrong_client', "and not in $_") for qw(US FR);
is token($limited), expected('', for => ['/bunny/1.rate'], rule => '/bunny/', link => link_id($digest), countries => 'GB,FR', blocked => 'FR', rate => 500),
    'the bytes of a grant with limits';

# Beside other options and algorithms.
hls("/$_/a/main.m3u8", '1.ts', '../b/2.ts') for qw(chain kept cdn77 front edge);
is join(' ', played($_->[1])), "/$_->[0]/a/1.ts /$_->[0]/b/2.ts", "it plays with $_->[2]" for (
    [chain => link_to('/chain/a/main.m3u8'),                           'a session on the fallback'],
    [kept  => link_to('/kept/a/main.m3u8'),                            'rewritePath: false, which keeps no grant'],
    [cdn77 => cdn77_path(path => '/cdn77/a/main.m3u8'),                "cdn77's token in the path"],
    [front => alibaba_b(path => '/front/a/main.m3u8'),                 "alibaba's, which is for one file"],
    [edge  => edgecdnx(base => $base, path => '/edge/a/main.m3u8'),    'edgecdnx'],
);
is $t->request(edgecdnx(base => $base, path => '/edge/a/main.m3u8'))->{'set-cookie'}, undef, 'whose link to one file sets no cookie';
my $by_prefix = edgecdnx(base => $base, path => '/edge/a/main.m3u8', prefix => "$base/edge/a/");
is join(' ', played($by_prefix)), '/edge/a/1.ts /edge/b/2.ts', 'its prefix link plays too';
$t->verdict_is(['/edge/a/9.ts', cookie => cookie_of($t->request($by_prefix))], 'valid', "and still earns the vendor's cookie");
my $writable = '/writable/1.ts?' . expected('/a', for => ['/writable/1.ts'], rule => '/writable/');
$t->verdict_is([$writable, method => $_->[0]], $_->[1], "a written methods holds for a grant: $_->[0]") for [PUT => 'valid'], [POST => 'wrong_method'];

hls("/named/$_", '1.ts') for 'Manifest', 'manifest(format=m3u8)', 'main.m3u8', 'Manifest2', 'Manifest.d/list';
is join(' ', played(link_to("/named/$_"))), '/named/1.ts', "entryNames: $_ starts a session" for 'Manifest', 'manifest(format=m3u8)', 'main.m3u8';
unlike $t->body(link_to("/named/$_")), qr/su-grant|status/, "$_ starts none" for 'Manifest2', 'Manifest.d/list';

# What gets no grant, and the log.
my @left = ('#EXT-X-DEFINE:IMPORT="x"', '/other/1.ts?key=hush', 'poster.jpg', '{$x}.ts', 'http://other.example/1.ts', 'http://127.0.0.1:1/1.ts',
    '#EXT-X-KEY:URI="skd://1"', '#EXT-X-RENDITION-REPORT:URI="two.m3u8"');
hls('/hls/left.m3u8', @left);
my $seen = length $t->log;
is $t->body(link_to('/hls/left.m3u8')), join("\n", '#EXTM3U', @left, ''), 'URLs of other rules and hosts stay as they are';
my $news = substr $t->log, $seen;
is_deeply [$news =~ /\[warn\].* signed_urls: playlist: (.*?)(?: while |, client)/g],
    ['no grant for "/other/1.ts" and 1 more: it falls under another rule', 'no grant for "{$x}.ts": it uses a variable from IMPORT or QUERYPARAM'],
    'the log says why, once for each reason';
$t->request("/hls/two-7.ts?$grant");
like $t->log, qr/the playlist's grant is not for this URL/, 'and why a grant is refused';

sub session_line {
    my ($target, @flags) = @_;
    return (run($COMMAND, 'verify', '--config', $t->dir . '/policy.yaml', @flags, "$base$target")->{out} =~ /^session +(.*)/m)[0];
}
is session_line(@$_[1 .. $#$_]), $_->[0], "verify: $_->[0]" for (
    ['the link starts one, which covers what the playlist names',                     link_to('/top.m3u8')],
    ["the link starts none: the file is not among the session's entries or entryNames", link_to('/film.mp4')],
    ['the link starts none: only the answer to a GET or HEAD is rewritten',           link_to('/top.m3u8'), qw(--method POST)],
    ["the link starts one, which covers $base/edge/a/",                               $by_prefix],
    ['it passes by a grant',                                                          $segment],
    ['it passes by a grant, as a playlist whose URLs get their own',                  $variant],
);

$t->write('policy.yaml' => policy("$new_key, $old_key"))->reload;
is $t->verdict_is($segment, 'valid', 'a grant outlives a new first key')->{'x-key'}, 'old', 'by the old one';
my ($rotated) = named_by($variant);
is $t->request($rotated)->{'x-key'}, 'new', 'and its playlist hands out the new';
$t->write('policy.yaml' => policy($new_key))->reload;
$t->verdict_is($segment, 'bad_signature', 'it ends when its key goes');
$t->verdict_is($rotated, 'valid',         'and the session goes on');

# parents, which is for the other carriers.
$t->write('policy.yaml' => <<'END')->reload;
default: &link { algorithm: cloudflare, secret: right-secret, session: &session { secret: session-secret, parents: 2 } }
exceptions:
  - { <<: *link, path: /rule/in/ }
  - { <<: *link, path: /path/, session: { <<: *session, parents: 1, carrier: path, entryNames: [Manifest] } }
  - { path: /acl/, algorithm: akamai, secret: aabbccdd, session: *session }
  - { path: /cdn77/, algorithm: cdn77, type: PATH, secret: right-secret, session: *session }
  - { path: /none/, algorithm: cloudflare, secret: right-secret }
END
for (
    ['/p/a/',       link_to('/p/a/b/c/main.m3u8'),                                      'two levels up'],
    ['/p/',         link_to('/p/a/main.m3u8'),                                          'never /'],
    ['/rule/in/',   link_to('/rule/in/a/main.m3u8'),                                    "never above the rule's path"],
    ['/path/a/',    link_to('/path/a/b/Manifest'),                                      'in the path, from an entry name'],
    ['/acl/a/',     akamai(path => '/acl/a/b/c/main.m3u8'),                             "from akamai's token for one file"],
    ['/acl/a/b/',   akamai(path => '/acl/a/b/any.m3u8', acl => '/acl/a/b/*'),           'a token for a directory does not climb'],
    ['/acl/a/b/',   akamai(path => '/acl/a/b/c/any.m3u8', acl => '/acl/a/b/*'),         'but as far as it reaches'],
    ['/cdn77/a/b/', cdn77_path(path => '/cdn77/a/b/any.m3u8'),                          'nor does one in the path'],
) {
    my ($directory, $link, $name) = @$_;
    my $cookie = cookie_of($t->request($link));
    is $t->request("${directory}z/1.ts", cookie => $cookie)->{'x-status'}, 'valid', "parents: $name";
    is $t->request($directory =~ s{[^/]+/$}{1.ts}r, cookie => $cookie)->{code}, 403, 'and no higher';
    is session_line($link), "the link starts one, which covers $directory", 'as verify says';
}
like session_line(link_to('/top.m3u8')),       qr/starts none: the playlist is at the top level.*carrier: playlist/, 'verify points from the top level to this carrier';
like session_line(link_to('/none/main.m3u8')), qr/starts none.*give the rule a session/,                             'and tells of a missing session';
like session_line(akamai(path => '/acl/a/t.m3u8', acl => '/acl/a/t*')), qr/starts none: the link covers only a part/, 'and of a pattern';
$t->stop;

for (
    ['carrier: playlist, maxLifetime: 60',     'error',   qr/maxLifetime.*all grants end ttl seconds after the link/],
    ['carrier: playlist, renewWithin: 60',     'error',   qr/renewWithin.*all grants end ttl seconds after the link/],
    ['carrier: playlist, parents: 1',          'warning', qr/\[warn\].*parents.*covers what the playlist names/],
    ['carrier: playlist, cookie: { name: a }', 'warning', qr/\[warn\].*cookie.*sets no cookie/],
    ['entryNames: ["*"]',                      'error',   qr/entryNames.*would let every link start a session/],
    ['entryNames: [a/Manifest]',               'error',   qr/entryNames.*holds no \//],
    ['parents: 17',                            'error',   qr/parents.*16/],
) {
    my ($options, $kind, $message) = @$_;
    $t->write('policy.yaml' => "default: { algorithm: cloudflare, secret: right-secret, session: { secret: session-secret, $options } }");
    my ($loads, $said) = $t->check('signed_urls_config policy.yaml;');
    is $loads ? 'warning' : 'error', $kind, "$options: $kind";
    like $said, $message, 'which names the cause';
}

done_testing;
