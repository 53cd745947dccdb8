#!/usr/bin/env perl

# Asset lists, steering manifests and storyboards are rewritten only when the request's link or
# grant says what they are. A grant that an upstream has written never reaches a viewer.

use strict;
use warnings;

use FindBin;
use lib "$FindBin::Bin/lib";

use Test::More;

use SignedUrls::Nginx;
use SignedUrls::Sign;

my $json       = '{"ASSETS": [{"URI": "ad.m3u8"}], "RELOAD-URI": "both.json?n=2"}';
my $storyboard = "WEBVTT\n\n00:00.000 --> 00:04.000\nsprite.jpg#xywh=0,0,9,9\n";
my $t          = SignedUrls::Nginx->new->write(
    'policy.yaml' => <<'END',
default: &all { algorithm: cloudflare, secret: right-secret, session: { secret: other, carrier: playlist, entries: [m3u8, vtt] } }
exceptions:
  - { <<: *all, path: /akamai/, algorithm: akamai, secret: aabbccdd }
  - { <<: *all, path: /cdn77/, algorithm: cdn77, type: PATH }
  - { <<: *all, path: /plain/, session: { secret: other, carrier: playlist } }
END
    'html/v/main.m3u8' => <<'END',
#EXTM3U
#EXT-X-DATERANGE:ID="1",X-ASSET-LIST="both.json"
#EXT-X-CONTENT-STEERING:SERVER-URI="both.json"
#EXT-X-SESSION-DATA:URI="both.json"
#EXT-X-MEDIA:URI="both.json"
#EXT-X-DATERANGE:ID="2",X-ASSET-LIST="ad.m3u8"
t.vtt
END
    'html/v/both.json'    => $json,
    'html/v/ad.m3u8'      => "#EXTM3U\n1.ts\n",
    'html/v/playlist.vtt' => "#EXTM3U\n1.ts\n",
    map { ("html/$_/t.vtt" => $storyboard) } qw(v akamai cdn77 plain),
)->serve(qw(/v/1.ts /v/sprite.jpg));
$t->start(<<'END');
server {
    listen 127.0.0.1:%%PORT%%;
    signed_urls_config policy.yaml;
    location = /v/moved.vtt { try_files /absent @moved; }
    location @moved { absolute_redirect off; return 302 /v/t.vtt; }
}
END

sub masked  { return $t->body($_[0]) =~ s/su-grant=[\w-]{40,}/GRANT/gr }
sub urls_in { return map {"/v/$_"} $t->body($_[0]) =~ /([\w.]+\?[\w=&]*su-grant=[\w-]+)/g }

my ($list, $steering, $data, $rendition, $wrong_list, $subtitles) = urls_in(cloudflare(path => '/v/main.m3u8'));
for my $time (qw(parsed cached)) {
    is masked($list),      $json =~ s/ad.m3u8/ad.m3u8?GRANT/r, "$time: an asset list gets grants for its assets";
    is masked($steering),  $json =~ s/n=2/n=2&GRANT/r,         "$time: the same file as a steering manifest gets one for its RELOAD-URI";
    is masked($data),      $json,                              "$time: as session data it gets none";
    is masked($rendition), $json,                              "$time: as a playlist it gets none";
}
is $t->request($list)->{'cache-control'}, 'private, no-cache', 'a rewritten asset list is private';
is $t->body((urls_in((urls_in($list))[0] . '&_HLS_primary_id=1'))[0]), '/v/1.ts', "an asset's segments can be fetched";
is masked((urls_in($steering))[0]), masked($steering), 'a reloaded steering manifest is rewritten again';
is masked(cloudflare(path => '/v/both.json')), $json, 'a link to a JSON file gets no grants';
is masked($wrong_list), "#EXTM3U\n1.ts\n", 'nor does a playlist that was named as an asset list';
like $t->log, qr/\[info\].*the answer is not an asset list/, 'the log says so';

my $rewritten = $storyboard =~ s/jpg/jpg?GRANT/r;
is masked(cloudflare(path => '/v/t.vtt')), $rewritten, 'a storyboard is rewritten for a link of its own';
is $t->body((urls_in(cloudflare(path => '/v/t.vtt')))[0]), '/v/sprite.jpg', 'and its sprite can be fetched';
is masked($t->request(cloudflare(path => '/v/moved.vtt'))->{location}), $rewritten, 'so it is after a redirect';
is masked(cloudflare(path => '/plain/t.vtt')),    $storyboard,       'but not unless entries has vtt';
is masked(cloudflare(path => '/v/playlist.vtt')), "#EXTM3U\n1.ts\n", 'and never as a playlist';
is masked($subtitles), $storyboard, 'subtitles that a playlist names are not rewritten';
is masked($subtitles . cloudflare(path => '/v/t.vtt') =~ s/.*\?/&/r), $storyboard, 'even if the request also has a link for them';
is masked(akamai(path => '/akamai/t.vtt', acl => '/akamai/t.vtt')), $rewritten, 'a list of one path is a link for one file';
is masked(akamai(path => '/akamai/t.vtt', acl => $_)), $storyboard, "a link for $_ is not" for '/akamai/*', '/*', '/akamai/*.vtt', '/akamai/t*';
is masked(cdn77_path(path => '/cdn77/t.vtt')), $storyboard, 'nor is one that signs the directory';

my $first_viewer = $t->body(cloudflare(path => '/v/ad.m3u8', expires => time + 100));
my ($old) = $first_viewer =~ /(su-grant=[\w-]+)/;
$t->write('html/v/copy.m3u8' => qq($first_viewer//other.test/2.ts?$old\n/plain/3.ts?$old&a\n#EXT-X-RENDITION-REPORT:URI="b?a&$old"\n));
my $copy = cloudflare(path => '/v/copy.m3u8', expires => time + 200);
is masked($copy), qq(#EXTM3U\n1.ts?GRANT\n//other.test/2.ts\n/plain/3.ts?a\n#EXT-X-RENDITION-REPORT:URI="b?a"\n), 'grants in a playlist are replaced or removed';
unlike $t->body($copy), qr/$old/, "the first viewer's grant is gone";
is $t->body((urls_in($copy))[0]), '/v/1.ts', 'and the new one is valid';

$t->stop;
done_testing;
