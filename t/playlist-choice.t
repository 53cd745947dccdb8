#!/usr/bin/env perl

# Which answers are rewritten is decided in the access phase. All others go out untouched.

use strict;
use warnings;

use FindBin;
use lib "$FindBin::Bin/lib";

use Test::More;

use SignedUrls::Nginx;
use SignedUrls::Rewritten;
use SignedUrls::Sign;

my $original = playlist(3);
my $t        = SignedUrls::Nginx->new->write(
    'policy.yaml'  => $POLICY,
    'plain.yaml'   => 'default: { algorithm: cloudflare, secret: right-secret }',
    'open.yaml'    => 'default: { algorithm: allow }',
    'closed.yaml'  => 'default: { algorithm: deny }',
    'users'        => "ann:{PLAIN}pw\n",
    (map { ("html/v/$_" => $original) } qw(main.m3u8 subtitle.vtt variant)),
    'html/v/master.m3u8' => "#EXTM3U\n#EXT-X-STREAM-INF:BANDWIDTH=1\nvariant\n",
    'html/v/text.m3u8'   => "#EXTM3U\n#EXTINF:4,\nsubtitle.vtt\n#EXTINF:4,\nmain.m3u8\n",
    'html/v/empty.m3u8'  => '',
    'html/v/words.m3u8'  => "seg-1.ts\n" x 5000,
    'html/v/page.m3u8'   => '<html><p>seg-1.ts</html>',
    'html/v/film.mpd'    => '<MPD><Period><AdaptationSet><Representation id="a"><SegmentTemplate media="$RepresentationID$-$Number$.m4s"/></Representation></AdaptationSet></Period></MPD>',
    'html/including'     => '<!--# include virtual="/v/main.m3u8" -->',
    'named.conf'         => join('', map {"location \@$_ { signed_urls_config $_.yaml; }"} qw(plain open closed)) . <<'END',
location @none { }
location @off { signed_urls off; }
location @anyone { allow all; }
location = /v/variant { }
location = /no { return 403; }
location = /including { ssi on; ssi_types *; }
END
);
my $proxy    = 'proxy_pass http://127.0.0.1:%%PORT_source%%;';
my $password = 'auth_basic test; auth_basic_user_file users;';
my $gzip     = 'gzip on; gzip_types *; gzip_min_length 1;';
$t->start(servers(
    file      => 'log_not_found off;',
    proxy     => $proxy,
    chunked   => "$proxy proxy_http_version 1.1; proxy_set_header Host chunked;",
    gzip      => "$gzip log_not_found off;",
    denied    => 'deny all;',
    asked     => 'auth_request /no;',
    password  => $password,
    either    => "satisfy any; $password",
    consoled  => 'deny all; error_page 403 = @anyone;',
    missing   => 'root /nonexistent; log_not_found off; error_page 404 /v/variant;',
    monitor   => 'signed_urls monitor;',
    map { ("to-$_" => "try_files /absent \@$_;") } qw(none off plain open closed),
) . <<'END');
server {
    listen 127.0.0.1:%%PORT_source%%;
    location /v/302 { return 302 http://elsewhere.test/main.m3u8; }
    location /v/500 { add_header Cache-Control public always; return 500 "#EXTM3U\nseg-1.ts\n"; }
    location /v/204 { return 204; }
}
server { listen 127.0.0.1:%%PORT_source%%; server_name chunked; ssi on; ssi_types *; }
END

sub link_to { return cloudflare(path => "/v/$_[0]") }
my $link       = link_to('main.m3u8');
my $connection = $t->connect;
sub get { my ($host, $target, @headers) = @_; return $connection->request($target, host => $host, headers => \@headers) }
sub shown { my ($response, @fields) = @_; return join '|', map { $_ // '' } @$response{ 'code', @fields } }

for my $name (qw(empty words page)) {
    my $bytes = slurp($t->dir . "/html/v/$name.m3u8");
    ok shown(get($_, link_to("$name.m3u8")), qw(cache-control body)) eq "200||$bytes", "$_, $name: what is no playlist is untouched" for qw(file proxy chunked);
    ok shown(curl($t, $_, link_to("$name.m3u8")), qw(exit body)) eq "200|0|$bytes", "$_, $name: over HTTP/2 too" for qw(file chunked);
}
ok get(file => link_to('words.m3u8'))->{etag}, 'and keeps its ETag';
is length unzipped(get(gzip => link_to('words.m3u8'), 'Accept-Encoding: gzip')->{body}), 45_000, 'and can be compressed';
like $t->log, qr/\[info\].*neither HLS nor well-formed DASH/, 'the log says so';

is shown(get(proxy => link_to('302.m3u8')), qw(location cache-control)), '302|http://elsewhere.test/main.m3u8|', 'a redirect to another host is untouched';
is shown(get(proxy => link_to('500.m3u8')), qw(cache-control body)), "500|public|#EXTM3U\nseg-1.ts\n", 'so is an error that looks like a playlist';
is shown(get(proxy => link_to('204.m3u8')), 'cache-control'), '204|', 'and no content';
is shown(get(gzip => link_to('absent.m3u8'), 'Accept-Encoding: gzip'), 'content-encoding'), '404|gzip', 'an error can be compressed';
is shown(get(missing => $link), 'body'), "404|$original", 'an error page that is a playlist gets no grants';

my ($subtitle, $named) = urls_of(get(file => link_to('text.m3u8'))->{body});
is shown(get(file => "/v/$subtitle"), 'body'), "200|$original", 'a subtitle that looks like a playlist gets no grants';
is shown(get(file => link_to('subtitle.vtt')), 'body'), "200|$original", 'nor by a link of its own';
is shown(get(file => "/v/$named"), 'body'), "200|$original", 'nor a playlist that was named as a segment';
is shown(get(file => cloudflare(path => '/including')), 'body'), "200|$original", 'nor one that a page includes';
my ($variant) = urls_of(get(file => link_to('master.m3u8'))->{body});
is_rewritten $t, 'file', get(file => "/v/$variant", 'Range: bytes=0-'), $original, 'a variant is rewritten, whatever its name';
my ($grant) = get(file => link_to('film.mpd'), 'Range: bytes=0-')->{body} =~ /\.m4s(\?su-grant=[\w-]+)"/;
is $t->serve('/v/a-7.m4s')->body("/v/a-7.m4s$grant", host => 'file'), '/v/a-7.m4s', 'so is a DASH manifest';

my $ann = 'Authorization: Basic ' . base64('ann:pw');
is get($_ => $link)->{code}, 403, "$_: another access module's refusal stands" for qw(denied asked);
is get(password => $link)->{code}, 401, 'and so does its request for a password';
is shown(get(consoled => $link), 'body'), "200|$original", 'the error page of a refusal brings no grants';
is_rewritten $t, 'password', get(password => $link, $ann), $original, 'when both agree, it is rewritten';
is_rewritten $t, 'either', get(either => $link), $original, 'under satisfy any, the link is enough';
is shown(get(either => '/v/main.m3u8', $ann), 'body'), "200|$original", 'and a password alone earns no grants';

is_rewritten $t, "to-$_", get("to-$_" => $link, 'Range: bytes=1-'), $original, "it is rewritten after a redirect to the location \@$_" for qw(none off plain open);
is get('to-closed' => $link)->{code}, 403, 'unless a policy there refuses';

is_rewritten $t, 'monitor', get(monitor => $link), $original, 'monitor: a valid link gets its grants';
is shown(get(monitor => $_), 'body'), "200|$original", 'monitor: any other gets the original' for '/v/main.m3u8', cloudflare(path => '/v/main.m3u8', secret => 'wrong');
is shown(get(monitor => '/v/main.m3u8', 'Range: bytes=1-3'), 'body'), '206|EXT', 'monitor: and keeps its Range';

$t->stop;
done_testing;
