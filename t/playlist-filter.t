#!/usr/bin/env perl

# A playlist is rewritten whole, wherever it comes from and whichever filters it passes.

use strict;
use warnings;

use FindBin;
use lib "$FindBin::Bin/lib";

use FCGI;
use POSIX ();
use Test::More;
use Time::HiRes ();

use SignedUrls::Http2;
use SignedUrls::Nginx;
use SignedUrls::Rewritten;
use SignedUrls::Sign;

# Its copy is written in over ten pieces, and so over several turns of the event loop.
my $original = playlist(5000);
my $t        = SignedUrls::Nginx->new->write(
    'policy.yaml'         => $POLICY,
    'html/v/main.m3u8'    => $original,
    'html/v/main.m3u8.gz' => zipped($original),
    'html/before'         => "#EXTM3U\nfirst.ts\n",
    'html/after'          => "last.ts\n",
    'ssi/v/main.m3u8'     => qq(<!--# include virtual="/source/before" --><!--# include virtual="/source/v/main.m3u8" -->),
    'named.conf'          => <<'END',
location ^~ /source/ { internal; proxy_pass http://127.0.0.1:%%PORT_source%%/; }
location ^~ /own/ { internal; alias %%DIR%%/html/; }
location @source { proxy_pass http://127.0.0.1:%%PORT_source%%; }
END
);

my $proxy = 'proxy_pass http://127.0.0.1:%%PORT_source%%;';
my $cache = "$proxy proxy_cache cache; proxy_cache_key \$host\$uri\$slice_range; proxy_cache_valid 200 206 1h;";
my $slice = 'slice 4k; proxy_set_header Range $slice_range;';
my $tiny  = 'proxy_buffer_size 512; proxy_buffers 8 128; proxy_busy_buffers_size 512; proxy_temp_file_write_size 512; output_buffers 1 61;';
my $gzip  = 'gzip on; gzip_types *; gzip_http_version 1.0;';
# sub_filter finds no text that spans two slices, so this replaces one letter.
my $sub   = 'sub_filter_types *; sub_filter_once off; sub_filter g gment;';
my $shown = 'add_header X-Cache $upstream_cache_status;';
my %cases = (
    'file'             => '',
    'sendfile'         => 'sendfile on; tcp_nopush on;',
    'threads'          => 'aio threads; output_buffers 2 4k;',
    'threads-sendfile' => 'aio threads; sendfile on;',
    'threads-cache'    => "$cache aio threads; aio_write on; sendfile on;",
    'threads-slice'    => "$cache $slice aio threads;",
    'aio'              => 'aio on; directio 512; output_buffers 1 4k;',
    'aio-cache'        => "$cache aio on;",
    'directio'         => 'directio 512; sendfile on;',
    'small-output'     => 'output_buffers 1 61; sendfile on;',
    'rate'             => 'limit_rate 1m; sendfile_max_chunk 8k;',
    'postponed'        => 'postpone_output 256k;',
    'proxy'            => $proxy,
    'small-proxy'      => "$proxy $tiny",
    'no-temp-file'     => "$proxy $tiny proxy_max_temp_file_size 0;",
    'unbuffered'       => "$proxy proxy_buffering off; proxy_buffer_size 512;",
    'chunked'          => "$proxy proxy_http_version 1.1; proxy_set_header Host chunked;",
    'chunked-at-once'  => "$proxy proxy_http_version 1.1; proxy_set_header Host chunked; proxy_buffering off;",
    'until-closed'     => "$proxy proxy_http_version 1.0; proxy_set_header Host chunked;",
    'forced-ranges'    => "$proxy proxy_force_ranges on;",
    'forwarded'        => "$proxy" . join('', map {"proxy_set_header $_ \$http_" . lc(tr/-/_/r) . ';'} qw(Range If-None-Match Accept-Encoding))
        . 'set $read "$http_range $http_if_none_match $http_accept_encoding";',
    'cache'            => "$cache $shown sendfile on;",
    'small-cache'      => "$cache $tiny",
    'revalidated'      => "$cache $shown proxy_set_header Host brief; proxy_cache_revalidate on;",
    'background'       => "$cache $shown proxy_set_header Host brief; proxy_cache_background_update on; proxy_cache_use_stale updating;",
    'slice'            => "$proxy $slice",
    'slice-cache'      => "$cache $slice sendfile on;",
    'slice-gzip'       => "$cache $slice $gzip",
    'fastcgi'          => 'fastcgi_pass unix:%%DIR%%/fcgi;',
    'fastcgi-at-once'  => 'fastcgi_pass unix:%%DIR%%/fcgi; fastcgi_buffering off;',
    'gzip'             => "$gzip sendfile on;",
    'proxy-gzip'       => "$proxy $gzip gzip_buffers 2 512;",
    'static'           => 'gzip_static on;',
    'static-gzip'      => "gzip_static on; $gzip",
    'always'           => 'gzip_static always; gunzip on;',
    'always-gzip'      => "gzip_static always; gunzip on; $gzip",
    'gunzip'           => "$proxy proxy_set_header Accept-Encoding gzip; gunzip on; gunzip_buffers 2 512;",
    'sub'              => "$sub output_buffers 1 61;",
    'sub-slice-gzip'   => "$proxy $slice $sub $gzip",
    'addition'         => 'addition_types *; add_before_body /source/before; add_after_body /own/after; sendfile on;',
    'ssi'              => 'root %%DIR%%/ssi; ssi on; ssi_types *;',
    'mirror'           => "$proxy mirror /source/after;",
    'auth'             => "$proxy auth_request /source/after;",
    'tried'            => 'try_files /absent @source;',
    'error-page'       => 'root /nonexistent; log_not_found off; error_page 404 = @source;',
    'accel'            => "$proxy proxy_set_header Host accel;",
    'headers'          => 'expires 1d; add_header Cache-Control public; add_header ETag x; add_header Last-Modified $date_gmt; add_header X-Kept 1;'
        . join('', map {"add_header $_ 60;"} qw(CDN-Cache-Control Surrogate-Control X-Accel-Expires Digest)),
);
my %changed = (
    (map { $_ => $original =~ s/g/gment/gr } qw(sub sub-slice-gzip)),
    addition => "#EXTM3U\nfirst.ts\n${original}last.ts\n",
    ssi      => "#EXTM3U\nfirst.ts\n$original",
);
SKIP: {
    last SKIP if run(($t->command)[0], '-V')->{err} =~ /--with-file-aio/;
    delete @cases{qw(aio aio-cache)};
    skip 'this nginx was built without --with-file-aio, so it has no "aio on"', 1;
}

$t->start(servers(%cases, trailer => 'add_trailer X-Trailer here;', impatient => 'send_timeout 1s;') . <<'END');
proxy_cache_path %%DIR%%/cache keys_zone=cache:1m;
server { listen 127.0.0.1:%%PORT_narrow%% default_server sndbuf=8k; }
log_format seen '$http_range|$http_if_range$http_if_match$http_if_none_match$http_if_modified_since$http_if_unmodified_since$http_if_other|$http_accept_encoding|$http_x_1 $http_x_45';
server { listen 127.0.0.1:%%PORT_source%%; access_log seen.log seen; gzip_static on; expires 1h; }
server { listen 127.0.0.1:%%PORT_source%%; server_name chunked; ssi on; ssi_types *; }
server { listen 127.0.0.1:%%PORT_source%%; server_name brief; add_header X-Accel-Expires 1; }
server { listen 127.0.0.1:%%PORT_source%%; server_name accel; add_header X-Accel-Redirect /own$uri; return 200; }
END

my $socket = FCGI::OpenSocket($t->dir . '/fcgi', 5);
my $app    = fork // die "fork: $!";
if (!$app) {
    alarm 900;
    my $request = FCGI::Request(\*STDIN, \*STDOUT, \*STDERR, \my %env, $socket);
    while ($request->Accept >= 0) {
        print grep({/^HTTP_(?:RANGE|IF_|ACCEPT_ENCODING)/} keys %env) ? "Status: 400\r\n\r\n" : "ETag: \"x\"\r\n\r\n$original";
    }
    POSIX::_exit(0);
}
END { kill KILL => $app if $app }

my $link       = cloudflare(path => '/v/main.m3u8', expires => time + 3600);
my $file       = $t->request('/v/main.m3u8', port => 'source');
my @conditions = ('Range: bytes=5000-', "If-Range: $file->{etag}", "If-None-Match: $file->{etag}", 'If-Match: "other"', 'If-Other: 1',
    "If-Modified-Since: $file->{'last-modified'}", 'If-Unmodified-Since: Thu, 01 Jan 1998 00:00:00 GMT', 'Accept-Encoding: gzip');

# One connection, so that a byte too many or too few spoils the next answer.
my $connection = $t->connect;
for my $host (sort keys %cases) {
    my $wanted = $changed{$host} // $original;
    is_rewritten $t, $host, $connection->request($link, host => $host), $wanted, $host;
    my $head = $connection->request($link, host => $host, method => 'HEAD', headers => \@conditions);
    is join('|', map { $_ // '' } @$head{qw(code cache-control content-length etag last-modified)}), '200|private, no-cache|||', "$host: HEAD";
    my @responses = ($connection->request($link, host => $host, headers => \@conditions), curl($t, $host, $link, map { ('-H', $_) } @conditions));
    is_rewritten $t, $host, $responses[0], $wanted, "$host: with every condition";
    is_rewritten $t, $host, $responses[1], $wanted, "$host: HTTP/2";
    is_deeply [map { $_->{'content-encoding'} } @responses], [($host =~ /gzip/ ? 'gzip' : undef) x 2], "$host: compressed only by gzip";
}

sub without_grants { return $_[0] =~ s/\?su-grant=[\w-]{46}$//mgr }

# The server's send buffer is small, so a client that pauses after the headers makes nginx wait.
for my $host (sort keys %cases) {
    my $wanted = $changed{$host} // $original;
    my $pause  = sub { Time::HiRes::sleep(0.02) };
    is_rewritten $t, $host, $t->request($link, host => $host, port => 'narrow', midway => $pause), $wanted, "$host: a client that pauses";
    is_rewritten $t, $host, $t->request($link, host => $host, port => 'narrow', midway => $pause, headers => ['Accept-Encoding: gzip']), $wanted,
        "$host: and accepts gzip" if $host =~ /gzip/;
    my $leaving = $t->connect('narrow');
    print { $leaving->{socket} } "GET $link HTTP/1.1\r\nHost: $host\r\n\r\n";
    like readline($leaving->{socket}), qr{^HTTP/1\.1 200}, "$host: a client that leaves in mid-body";
    close $leaving->{socket};

    my $client = SignedUrls::Http2->new($t->port('h2'), 5000);
    my ($slow, $stopped, $reset) = my @streams = map { $client->get($link, $host) } 1 .. 3;
    $client->code($_) for @streams;
    $client->cancel($reset);
    ok without_grants($client->read_body($slow)) eq $wanted, "$host: a slow HTTP/2 stream, beside one that has stopped and one that is reset";
    is $stopped->{end}, undef, "$host: the one that has stopped is kept waiting";
}

my $stalled = SignedUrls::Http2->new($t->port('h2'), 5000);
my $stream  = $stalled->get($link, 'impatient');
$stalled->read_frame until $stream->{end};
is $stream->{end}, 'reset', 'send_timeout ends a stream that is never read';

# The answer, and the headers that the origin got.
sub seen {
    my ($request, @options) = @_;
    my $log    = $t->dir . '/seen.log';
    my $before = length slurp($log);
    my $answer = $t->request($request, host => 'proxy', @options);
    wait_for('the origin to log', sub { length slurp($log) > $before });
    return ($answer, substr(slurp($log), $before) =~ s/\n//r);
}

my @padding = map {"X-$_: $_"} 1 .. 45;
my %lists   = (
    (map { $_ => [$_, @padding] } @conditions),
    'among many headers' => [map { ($padding[$_], $_ % 6 == 1 ? $conditions[$_ / 6] : ()) } 0 .. $#padding],
    'last of all'        => [@padding, @conditions],
    'repeated'           => [('rAnGe: bytes=1-', 'accept-encoding: gzip', 'If-Other: 1') x 15, @padding],
);
for my $name (sort keys %lists) {
    my ($answer, $seen) = seen($link, headers => $lists{$name});
    is_rewritten $t, 'proxy', $answer, $original, "$name: the playlist is whole";
    is $seen, '-|------|-|1 45', "$name: the origin gets the other headers alone";
}
my ($old, $seen) = seen("http://proxy$link", version => '1.0', host => undef, headers => ['Range: bytes=1-']);
is_rewritten $t, 'proxy', $old, $original, 'HTTP/1.0 with a Range and no other header';
is $seen, '-|------|-|- -', 'which the origin does not get';
is_rewritten $t, 'gzip', $t->request($link, host => 'gzip', version => '1.0', headers => \@conditions), $original, 'HTTP/1.0 with gzip';

my ($segment) = urls_of($t->body($link, host => 'file'));
is $t->serve('/v/seg-1.ts')->request("/v/$segment", host => 'file', headers => ['Range: bytes=3-5'])->{body}, 'seg', 'a segment keeps its Range';

my $headers = $t->request($link, host => 'headers');
is join(' ', grep { $headers->{$_} } qw(x-kept cdn-cache-control surrogate-control x-accel-expires digest)), 'x-kept', 'no header tells a cache to keep it';
like curl($t, 'trailer', $link, '--http1.1')->{body}, qr/su-grant=\S+\n#EXT-X-ENDLIST\nX-Trailer: here\r\n\z/i, 'a trailer follows it';
like succeed(qw(nghttp -nv -H), ':authority: trailer', $t->base('h2') . $link), qr/recv DATA.*x-trailer: here/s, 'over HTTP/2 too';

my @viewers = map { $t->request(cloudflare(path => '/v/main.m3u8', expires => time + $_), host => 'cache') } 1000, 2000;
is_rewritten $t, 'cache', $_, $original, 'a viewer of the cached playlist' for @viewers;
is "$viewers[0]{'x-cache'} $viewers[1]{'x-cache'}", 'HIT HIT', 'both are served from the cache';
isnt $viewers[0]{body}, $viewers[1]{body}, 'each with grants of their own';
my @stored = map { slurp($_) } glob $t->dir . '/cache/*';
is scalar(grep { /KEY: cache\// && substr($_, -length $original) eq $original } @stored), 1, 'the cache keeps the original';
is scalar(grep {/su-grant/} @stored), 0, 'and no grant';

for ([revalidated => 'REVALIDATED'], [background => 'STALE']) {
    my ($host, $status) = @$_;
    my $response;
    wait_for($status, sub { ($response = $t->request($link, host => $host, headers => \@conditions))->{'x-cache'} eq $status });
    is_rewritten $t, $host, $response, $original, "a cached playlist that is $status";
}

$t->stop;
is join("\n", $t->log =~ /(signed_urls: playlist.*)/g), '', 'the filter had nothing to say';
done_testing;
