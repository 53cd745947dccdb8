#!/usr/bin/env perl

# A playlist is parsed once for all its viewers, within signed_urls_playlist_memory.

use strict;
use warnings;

use FindBin;
use lib "$FindBin::Bin/lib";

use List::Util qw(uniq);
use Test::More;

use SignedUrls::Http2;
use SignedUrls::Nginx;
use SignedUrls::Rewritten;
use SignedUrls::Sign;

# Each of these takes about 0.37 MiB when parsed, so a link's quarter of 4 MiB has room for two.
my $original = playlist(5500);
my $t        = SignedUrls::Nginx->new->write(
    'policy.yaml' => <<'END',
default: { algorithm: cdn77, type: PATH, secret: right-secret, session: { secret: other-secret, carrier: playlist } }
END
    (map { ("html/v/$_.m3u8" => $original) } 'main', 1 .. 30),
    'html/v/huge.m3u8'     => playlist(60_000),
    'html/v/absolute.m3u8' => "#EXTM3U\nhttp://a.test/v/1.ts\nhttp://b.test/v/2.ts\n",
    'html/v/long.m3u8'     => qq(#EXTM3U\n#EXT-X-DEFINE:NAME="a",VALUE=") . 'a' x 8000 . qq("\n) . "{\$a}\n" x 5000,
    'html/v/wide.m3u8'     => qq(#EXTM3U\n#EXT-X-DEFINE:NAME="a",VALUE=") . 'a' x 1000 . qq("\n) . "{\$a}\n" x 1500,
    'html/busy.html'       => 'busy',
)->start(<<'END');
signed_urls_playlist_memory 4m;
server {
    listen 127.0.0.1:%%PORT%%;
    listen 127.0.0.1:%%PORT_h2%% http2;
    signed_urls_config policy.yaml;
    access_log access.log;
    error_page 503 /busy.html;
    location = /busy.html { signed_urls off; }
    location = /metrics { signed_urls off; signed_urls_metrics; }
    location /v/slow/ { proxy_pass http://127.0.0.1:%%PORT_slow%%/v/; }
    location /v/chunked/ { proxy_pass http://127.0.0.1:%%PORT_source%%/v/; proxy_http_version 1.1; }
}
server { listen 127.0.0.1:%%PORT_slow%%; limit_rate 100k; }
server { listen 127.0.0.1:%%PORT_source%%; ssi on; ssi_types *; }
END

# One link opens every playlist in a directory.
my $start = time + 3600;
sub link_of { my ($viewer, $name) = @_; return cdn77_path(path => "/v/$name.m3u8", expires => $start + $viewer) }

# The playlists that were counted under each result since the last call.
my %counted;
sub counted {
    my %totals = $t->body('/metrics') =~ /^signed_urls_playlists_total\{result="(\w+)"\} (\d+)$/mg;
    my @new    = map { "$_ " . ($totals{$_} - ($counted{$_} // 0)) } grep { $totals{$_} > ($counted{$_} // 0) } sort keys %totals;
    %counted = %totals;
    return join ', ', @new;
}

my @copies = map { $t->request(link_of($_, 'main'), host => "host-$_.test") } 1 .. 5;
is_rewritten $t, "host-$_.test", $copies[$_ - 1], $original, "viewer $_ gets a copy for their own host" for 1 .. 5;
is scalar(uniq map { urls_of($_->{body}) } @copies), 5 * 5500, 'no two viewers have a grant in common';
is counted(), 'cached 4, parsed 1', 'the playlist was parsed once';
is $t->body(link_of(1, 'main'), host => 'host-1.test'), $copies[0]{body}, 'the cached form gives the same bytes as the first parse';

sub granted_hosts { return join ' ', $t->body(link_of(1, 'absolute'), host => $_[0]) =~ m{//(\S+)/v/\S+su-grant}g }
is join('|', map { granted_hosts($_) } qw(c.test a.test b.test d.test a.test)), '|a.test|b.test||a.test', 'absolute URLs get grants only on their own host';
is counted(), 'cached 3, parsed 3', 'and hosts that the playlist does not name share one parsed form';

for (['its first URL', qr/seg-1\./, 'seg-0.'], ['its last URL', qr/seg-5500\./, 'seg-5501.'], ['its length', qr/\z/, "last.ts\n"], ['its end', qr/seg-5500.*/s, '']) {
    my ($part, $old, $new) = @$_;
    for my $text ($original =~ s/$old/$new/r, $original) {
        $t->write('html/v/main.m3u8' => $text);
        is_rewritten $t, 'a.test', $t->request(link_of(1, 'main'), host => 'a.test'), $text, "a change to $part shows at once";
        is $t->body(link_of(1, 'chunked/main')) =~ s/\?su-grant=\S+//gr, $text, 'also when the length is not known in advance';
    }
}

for my $text ($original, $original =~ s/seg-3000\./seg-3001./r) {
    counted();
    $t->write('html/v/main.m3u8' => $text);
    my $viewers = SignedUrls::Http2->new($t->port('h2'), 1 << 20);
    my @streams = map { $viewers->get(link_of(1, 'slow/main'), 'a.test') } 1 .. 40;
    is scalar(grep { $viewers->read_body($_) =~ s/\?su-grant=\S+//gr eq $text } @streams), 40, 'responses that wait for a slow upstream share the body that is arriving';
    is counted(), 'cached 39, parsed 1', 'and it is parsed once';
}

counted();
my $client = SignedUrls::Http2->new($t->port('h2'), 1000);
my @same   = map { $client->get(link_of(1, 1), "host-$_.test") } 1 .. 100;
is join(' ', uniq map { $client->code($_) } @same), 200, 'a hundred unread copies of one playlist count once towards their link';

my @unread = map { $client->get(link_of(1, $_), 'a.test') } 2 .. 4;
is join(' ', map { $client->code($_) } @unread), '200 503 503', 'a link that holds its quarter gets a 503';
is $client->read_body($unread[1]), 'busy', 'which error_page can handle';
like $t->log, qr/\[error\].*playlist: it is not sent, since its link would hold over a quarter of signed_urls_playlist_memory/, 'the log says why';
is counted(), 'cached 99, out_of_memory 2, parsed 2', 'and so do the metrics';
is $t->request(link_of(2, 3))->{code}, 200, 'another link is still served';

$client->cancel($unread[0]);
$client->synchronize;
is $t->request(link_of(1, 4))->{code}, 200, 'a stream that is reset gives its memory back';
is $client->read_body($same[0]) =~ s/\?su-grant=\S+//gr, $original, 'a copy that was left unread is still whole';

my @crowd = map { $client->get(link_of(10 + $_, $_), 'a.test') } 5 .. 24;
like join(' ', map { $client->code($_) } @crowd), qr/^(?:200 ){8,12}(?:503 ?)+$/, 'many links together use up the memory, once unused playlists have gone';
like $t->log, qr/\[error\].*playlist: it is not sent, since signed_urls_playlist_memory is used up/, 'the log says so';
is $t->request(link_of(50, 1))->{code}, 200, 'a playlist that is in memory already is still served';

undef $client;
wait_for('nginx to see the connection close', sub { $t->request(link_of(1, 30))->{code} == 200 });
is join(' ', uniq map { $t->request(link_of(1, $_))->{code} } 1 .. 30), 200, 'more playlists than fit are served one after another';

is $t->request(link_of(1, 'huge'))->{code},         503, "a playlist that is larger than a link's share gets a 503";
is $t->request(link_of(1, 'chunked/huge'))->{code}, 0,   'without a length, that shows in mid-body, and the connection is closed';
wait_for('the access log', sub { slurp($t->dir . '/access.log') =~ m{chunked/huge} });
like slurp($t->dir . '/access.log'), qr{chunked/huge\S+ HTTP/1\.1" 503 0 }, 'the access log shows 503';

counted();
is $t->request(link_of(1, 'long'))->{code}, 0, 'a short playlist whose variables expand to 40 MB is not sent' for 1, 2;
is counted(), 'cached 1, parsed 1', 'and finding that out is not repeated';
is $t->request(link_of(1, 'wide'))->{code}, 0, "nor is one whose parsed form is larger than a link's share" for 1, 2;
is counted(), 'cached 1, out_of_memory 2, parsed 1', 'which is not parsed again either';
$t->stop;

for (['signed_urls_playlist_memory 1k;', qr/must be a size of 64k or more, such as 256m/], ['signed_urls_playlist_memory lots;', qr/must be a size/],
    ['signed_urls_playlist_memory 1m; signed_urls_playlist_memory 2m;', qr/is duplicate/], ['server { signed_urls_playlist_memory 1m; }', qr/not allowed here/])
{
    my ($directives, $error) = @$_;
    like(($t->check($directives))[1], $error, $directives);
}

done_testing;
