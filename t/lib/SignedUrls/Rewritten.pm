package SignedUrls::Rewritten;

# What the tests of the playlist filter share: a playlist, and what must hold once it is rewritten.

use strict;
use warnings;

use Exporter qw(import);
use IO::Compress::Gzip qw(gzip);
use IO::Uncompress::Gunzip qw(gunzip);
use Test::More;

use SignedUrls::Nginx;

our @EXPORT = qw($POLICY playlist urls_of zipped unzipped servers curl is_rewritten);

our $POLICY = 'default: { algorithm: cloudflare, secret: right-secret, session: { secret: other, carrier: playlist } }';

# The tests share a connection. If nginx closes it, they must fail, and not die with nginx running.
$SIG{PIPE} = sub { };

sub playlist {
    my ($segments) = @_;
    return join '', "#EXTM3U\n", (map {"#EXTINF:4,\nseg-$_.ts\n"} 1 .. $segments), "#EXT-X-ENDLIST\n";
}

sub urls_of {
    my ($text) = @_;
    return grep { !/^#/ } split /\n/, $text;
}

sub zipped {
    my ($text) = @_;
    gzip(\$text, \my $bytes) or die "gzip failed\n";
    return $bytes;
}

sub unzipped {
    my ($bytes) = @_;
    my $text;
    return gunzip(\$bytes, \$text, Transparent => 0, Strict => 1) ? $text : 'no gzip';
}

# A server for each name, under policy.yaml, with its directives in the location of playlists.
sub servers {
    my (%directives) = @_;
    return join '', map { <<"END" } sort keys %directives;
server {
    listen 127.0.0.1:%%PORT%%;
    listen 127.0.0.1:%%PORT_narrow%%;
    listen 127.0.0.1:%%PORT_h2%% http2;
    server_name $_;
    signed_urls_config policy.yaml;
    location ~ \\.m3u8\$ { $directives{$_} }
    include named.conf*;
}
END
}

# Like $t->request, over HTTP/2 unless a flag says otherwise. "exit" is curl's.
sub curl {
    my ($t, $host, $target, @flags) = @_;
    my $is_old = grep { $_ eq '--http1.1' } @flags;
    my $result = run(qw(curl -si --max-time 100 -H), "Host: $host", $is_old ? () : '--http2-prior-knowledge', @flags, $t->base($is_old ? '' : 'h2') . $target);
    my ($head, $body) = split /\r\n\r\n/, $result->{out}, 2;
    $head //= '';
    my %headers = map { /^([^:]+): (.*)/ ? (lc $1 => $2) : () } split /\r\n/, $head;
    return { %headers, code => $head =~ m{^HTTP/\S+ (\d+)} ? $1 : 0, body => $body // '', exit => $result->{exit} };
}

# The answer is $original with a grant on each URL, and nothing of the original's headers. The
# first and last URL are then fetched from $host, in the folder /v/.
sub is_rewritten {
    my ($t, $host, $response, $original, $name) = @_;
    local $Test::Builder::Level = $Test::Builder::Level + 1;
    my $body   = $response->{'content-encoding'} ? unzipped($response->{body}) : $response->{body};
    my @urls   = urls_of($body);
    my $grants = (my $bare = $body) =~ s/\?su-grant=[\w-]+$//mg;
    my %got    = (
        code   => $response->{code},
        grants => $grants,
        rest   => $bare eq $original ? 'the original' : length($bare) . ' other bytes',
        cache  => $response->{'cache-control'},
        stale  => [grep { exists $response->{$_} } qw(etag last-modified expires accept-ranges content-range)],
        length => $response->{'content-length'} // length $response->{body},
        opens  => [map { $t->request("/v/$_", host => $host)->{'x-status'} } grep {/^\S+$/} @urls ? @urls[0, -1] : ()],
    );
    my %wanted = (code => 200, grants => scalar(urls_of($original)), rest => 'the original', cache => 'private, no-cache',
        stale => [], length => length $response->{body}, opens => [qw(valid valid)]);
    return is_deeply \%got, \%wanted, $name;
}

1;
