#!/usr/bin/env perl

# Under carrier playlist, real players fetch what a stream names apart from its segments: keys,
# licences, fonts, ads, steering manifests and thumbnails. They also follow redirects, and append
# the query that a manifest orders.

use strict;
use warnings;

use FindBin;
use lib "$FindBin::Bin/lib";

use Test::More;

use SignedUrls::Layouts qw(manifest media_playlist package_clip place variant video_set);
use SignedUrls::Media;
use SignedUrls::Nginx;
use SignedUrls::Sign;

my $t = SignedUrls::Nginx->new(plain => 1)->write('policy.yaml' => <<'END');
default:
  algorithm: cloudflare
  secret: right-secret
  session: { secret: session-secret, carrier: playlist, entries: [m3u8, mpd, vtt] }
END
package_clip($t);
place($t, map { (sprintf('/hex/%08x.m4s', $_ + 8) => "/mp4/0-$_.m4s") } 1 .. 4);

my ($key, $iv) = ('0123456789abcdef', '00' x 16);
for my $name ('init-0.mp4', map {"0-$_.m4s"} 1 .. 4) {
    $t->write("html/encrypted/$name" => '');
    succeed(qw(openssl enc -aes-128-cbc -K), unpack('H*', $key), '-iv', $iv,
        '-in', $t->dir . "/html/mp4/$name", '-out', $t->dir . "/html/encrypted/$name");
}

sub template {
    my ($folder) = @_;
    return qq(<SegmentTemplate duration="1" startNumber="1" initialization="/$folder/init-0.mp4" media="/$folder/0-\$Number\$.m4s"/>);
}

# A manifest with in_set in its adaptation set, in_period before that, and in_mpd before the period.
sub clip {
    my %parts      = (in_mpd => '', in_period => '', in_set => '', template => template('mp4'), @_);
    my $text       = manifest($parts{in_period}, video_set($parts{in_set} . $parts{template}, 0));
    my $namespaces = join ' ', 'xmlns:up="urn:mpeg:dash:schema:urlparam:2014"', 'xmlns:sea="urn:mpeg:dash:schema:sea:2012"',
        'xmlns:dashif="https://dashif.org/CPS"', 'xmlns:cenc="urn:mpeg:cenc:2013"', 'xmlns:dvb="urn:dvb:dash:dash-extensions:2014-1"';
    return $text =~ s/<MPD /<MPD $namespaces /r =~ s/(?=<Period)/$parts{in_mpd}/r;
}

my $url_query = '<EssentialProperty schemeIdUri="urn:mpeg:dash:urlparam:2014">'
    . '<up:UrlQueryInfo queryTemplate="$querypart$" useMPDUrlQuery="true" queryString="title=a%20b&amp;at=1"/></EssentialProperty>';
my $segments     = media_playlist('/hls/one-%d.ts', 0);
my $interstitial = <<'END';
#EXT-X-PROGRAM-DATE-TIME:2020-01-01T00:00:00Z
#EXT-X-DATERANGE:ID="ad",CLASS="com.apple.hls.interstitial",START-DATE="2020-01-01T00:00:01Z",DURATION=4,X-ASSET-LIST="{origin}/ads/list.json"
END
$t->write(
    'html/keys/dash'      => $key,
    'html/mtx/index.m3u8' => "#EXTM3U\n" . variant('video.m3u8?session=1'),
    'html/mtx/video.m3u8' => $segments,
    'html/plain.m3u8'     => $segments,
    'html/plain.mpd'      => clip(),
    'html/query.mpd'      => clip(in_set => $url_query),
    'html/hex.mpd'        => clip(template => '<SegmentTemplate duration="1" startNumber="9" initialization="/mp4/init-0.mp4" media="hex/$Number%08x$.m4s"/>'),
    'html/aes.mpd'        => clip(template => template('encrypted'), in_set => <<"END"),
<ContentProtection schemeIdUri="urn:mpeg:dash:sea:2012"><sea:SegmentEncryption schemeIdUri="urn:mpeg:dash:sea:aes128-cbc:2013"/>
<sea:CryptoPeriod IV="0x$iv" keyUriTemplate="keys/dash"/></ContentProtection>
END
    'html/import.mpd'  => manifest('<ImportedMPD>plain.mpd</ImportedMPD>'),
    'html/licence.mpd' => clip(in_set => <<'END'),
<ContentProtection schemeIdUri="urn:mpeg:dash:mp4protection:2011" value="cenc" cenc:default_KID="00000000-0000-0000-0000-000000000001"/>
<ContentProtection schemeIdUri="urn:uuid:e2719d58-a985-b3c9-781a-b030af78d30e" value="ClearKey1.0">
<dashif:Laurl>{origin}/licence</dashif:Laurl><dashif:Certurl>{origin}/certificate</dashif:Certurl></ContentProtection>
END
    'html/font.mpd' => clip(in_period => <<'END'),
<AdaptationSet contentType="text" mimeType="text/vtt" lang="en">
<SupplementalProperty schemeIdUri="urn:dvb:dash:fontdownload:2014" value="1" dvb:url="font.woff" dvb:fontFamily="A" dvb:mimeType="application/font-woff"/>
<Representation id="text" bandwidth="100"><BaseURL>text.vtt</BaseURL></Representation></AdaptationSet>
END
    'html/replace.mpd' => clip(in_period => <<'END'),
<EventStream schemeIdUri="urn:mpeg:dash:event:alternativeMPD:replace:2025">
<Event id="1" presentationTime="1" duration="2"><ReplacePresentation url="{origin}/hex.mpd"/></Event></EventStream>
END
    'html/ads.m3u8'      => $segments =~ s/(?=#EXTINF)/$interstitial/r,
    'html/ads/list.json' => '{"ASSETS": [{"URI": "{origin}/ads/ad.m3u8", "DURATION": 4}]}',
    'html/ads/ad.m3u8'   => media_playlist('%d.ts', 0),
    'html/steered.m3u8'  => qq(#EXTM3U\n#EXT-X-CONTENT-STEERING:SERVER-URI="{origin}/steer.json",PATHWAY-ID="a"\n) . variant('plain.m3u8', ',PATHWAY-ID="a"'),
    'html/steered.mpd'   => clip(in_mpd => '<BaseURL serviceLocation="a">{origin}/</BaseURL>'
            . '<ContentSteering defaultServiceLocation="a" queryBeforeStart="true">{origin}/steer.json</ContentSteering>'),
    (map { ("html/$_.json" => '{"VERSION": 1, "TTL": 1, "RELOAD-URI": "{origin}/reload.json?session=1", "PATHWAY-PRIORITY": ["a"]}') } qw(steer reload)),
    'html/thumbnails.vtt' => "WEBVTT\n\n00:00.000 --> 00:04.000\nsprite.jpg#xywh=0,0,64,48\n",
    'html/text.vtt'       => "WEBVTT\n\n00:00.000 --> 00:04.000\nHello\n",
)->serve(qw(/sprite.jpg /font.woff /certificate));
place($t, map { ("/ads/$_.ts" => "/hls/one-$_.ts") } 0 .. 3);

# The upstream redirects /mtx/index.m3u8 as MediaMTX does, to the same path with cookieCheck=1.
$t->certificate->start(<<'END' . $PLAYER_SITES);
map $host $play { ~^(.*)\.example\.com$ $1; default $http_user_agent; }
log_format seen '$play $signed_urls_status $status $signed_urls_request_uri';
log_format upstream $request_uri;
types { application/vnd.apple.mpegurl m3u8; application/dash+xml mpd; application/json json; video/mp2t ts; video/mp4 mp4 m4s; text/vtt vtt; }
server {
    listen 127.0.0.1:%%PORT%% ssl;
    listen 127.0.0.1:%%PORT_plain%%;
    signed_urls_config policy.yaml;
    access_log %%DIR%%/access.log seen;
    add_header Access-Control-Allow-Origin * always;
    add_header Access-Control-Allow-Headers * always;
    location / {
        if ($request_method = OPTIONS) { access_log off; return 204; }
        proxy_pass http://127.0.0.1:%%PORT_upstream%%;
        proxy_http_version 1.1;
        proxy_set_header X-Origin $scheme://$http_host;
    }
}
server {
    listen 127.0.0.1:%%PORT_upstream%%;
    access_log %%DIR%%/upstream.log upstream;
    absolute_redirect off;
    sub_filter "{origin}" $http_x_origin;
    sub_filter_once off;
    sub_filter_types application/vnd.apple.mpegurl application/dash+xml application/json;
    location = /mtx/index.m3u8 { if ($arg_cookieCheck = '') { return 302 $uri?cookieCheck=1; } }
    location = /moved.mpd { return 307 plain.mpd; }
    location = /moved-query.mpd { return 302 /query.mpd; }
    location = /licence { return 200 '{"keys": [{"kty": "oct", "kid": "AAAAAAAAAAAAAAAAAAAAAQ", "k": "AAAAAAAAAAAAAAAAAAAAAQ"}]}'; }
}
END

# Each case has its players and the path of its link. It is played to the end, and must then have
# made the requests in "fetches", or it is played until it has fetched the paths in "until".
my @cases = (
    [mediamtx      => 'ffmpeg hlsjs shaka',  '/mtx/index.m3u8', fetches => [qr/index.m3u8\?cookieCheck=1&su-grant=/]],
    [moved         => 'ffmpeg shaka dashjs', '/moved.mpd',      fetches => [qr/plain.mpd\?su-grant=/]],
    [query         => 'shaka dashjs', '/query.mpd',       fetches => [qr/0-4.m4s\?su-grant=(?=.*&mac=).*&at=1/]],
    ['moved-query' => 'shaka dashjs', '/moved-query.mpd', fetches => [qr/0-4.m4s\?su-grant=(?=.*&su-grant=).*&at=1/]],
    [hex           => 'shaka dashjs', '/hex.mpd',         fetches => [qr{/hex/0000000c.m4s}]],
    [aes           => 'shaka',        '/aes.mpd',         fetches => [qr{/keys/dash}]],
    [import        => 'shaka',        '/import.mpd',      fetches => [qr{/plain.mpd}]],
    [licence       => 'shaka dashjs', '/licence.mpd',     until   => ['/licence', '/certificate']],
    [font          => 'shaka dashjs', '/font.mpd',        until   => ['/font.woff']],
    [replace       => 'shaka',        '/replace.mpd',     until   => ['/hex.mpd', '/hex/00000009.m4s']],
    [ads           => 'hlsjs shaka',  '/ads.m3u8',        until   => ['/ads/list.json', '/ads/ad.m3u8', '/ads/0.ts']],
    ['steered-hls' => 'hlsjs shaka',  '/steered.m3u8',    until   => ['/reload.json']],
    ['steered-mpd' => 'shaka dashjs', '/steered.mpd',     until   => ['/reload.json']],
    [storyboard    => 'shaka',        '/plain.mpd',       until   => ['/sprite.jpg'], storyboard => '/thumbnails.vtt'],
);
my @plays;
for (@cases) {
    my ($case, $players, $path, %options) = @$_;
    for my $player (split ' ', $players) {
        my $name = "$player-$case";
        my $base = $player eq 'ffmpeg' ? $t->base('plain') : "https://$name.example.com";
        push @plays, { %options, player => $player, name => $name, url => $base . cloudflare(path => $path),
            storyboard => $options{storyboard} && $base . cloudflare(path => $options{storyboard}) };
    }
}

my %running  = map { $_->{name} => play_in_ffmpeg($_->{url}, '-user_agent', $_->{name}) } grep { $_->{player} eq 'ffmpeg' } @plays;
my $outcomes = play_in_browser($t, 'https://player.test:' . $t->port, 'blocked',
    [map { +{ %{$_}{qw(player name url until storyboard)} } } grep { !$running{ $_->{name} } } @plays]);
$outcomes->{$_} = $running{$_}->() for keys %running;

for my $play (@plays) {
    my @requests = slurp($t->dir . '/access.log') =~ /^$play->{name} (.*)/mg;
    my @wanted   = $play->{until} ? map {qr/ \Q$_\E\?/} @{ $play->{until} } : @{ $play->{fetches} };
    my %found    = (
        outcome   => $outcomes->{ $play->{name} },
        refused   => [grep { !/^valid / } @requests],
        unfetched => [grep { my $pattern = $_; !grep { /^valid 20[06] / && /$pattern/ } @requests } @wanted],
    );
    my $outcome = $play->{until} ? 'fetched' : $play->{player} eq 'ffmpeg' ? $FRAMES : 'played-4s';
    is_deeply \%found, { outcome => $outcome, refused => [], unfetched => [] }, $play->{name} or diag explain \%found, \@requests;
}
my $forwarded = slurp($t->dir . '/upstream.log');
like $forwarded,   qr{^/mp4/0-4.m4s\?title=a%20b&at=1$}m, 'the upstream gets the query that the manifest orders';
unlike $forwarded, qr/su-grant|mac=|expiry=/,             'and no grant or token';
unlike $t->log,    qr/signed_urls: playlist:/,            'every URL got its grant';

$t->stop;
done_testing;
