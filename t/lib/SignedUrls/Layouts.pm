package SignedUrls::Layouts;

# One clip of four seconds, packaged and laid out in the ways that real streams are.

use strict;
use warnings;

use Exporter qw(import);
use File::Path qw(make_path);

use SignedUrls::Nginx;

our @EXPORT = qw(make_layouts $FROM_ORIGIN);
our @EXPORT_OK = qw(manifest media_playlist package_clip place variant video_set);

# The paths that t/clients/origin.mjs is to answer.
our $FROM_ORIGIN = '^/(live|absolute|k)/.*\.(m3u8|mpd)$';

my @FFMPEG = qw(ffmpeg -nostdin -v error);
my $VIDEO  = 'avc1.42c00a';
my $AUDIO  = 'mp4a.40.2';

# Writes them all below html/. Each has a name, the path that its link is for, and patterns for the
# other requests that playing it takes.
sub make_layouts {
    my ($t) = @_;
    package_clip($t);
    return map { { name => $_->[0], path => $_->[1], fetches => [@{$_}[2 .. $#$_]] } } hls_layouts($t), dash_layouts($t), live_layouts();
}

# In fragmented MP4, tracks 0 and 1 are video and track 2 is audio.
sub package_clip {
    my ($t) = @_;
    my ($html, $clip) = map { $t->dir . "/$_" } qw(html clip.mp4);
    make_path(map {"$html/$_"} qw(hls aes ranges mp4 parts single));
    $t->write('html/keys/aes' => '0123456789abcdef', 'key-info' => "/keys/aes\n$html/keys/aes\n");
    succeed(@FFMPEG, qw(-f lavfi -i testsrc=size=64x48:rate=10:duration=4 -f lavfi -i sine=sample_rate=48000:duration=4
        -c:v libx264 -profile:v baseline -pix_fmt yuv420p -g 5 -sc_threshold 0 -b:a 16k), $clip);
    my @hls  = qw(-c copy -hls_time 1 -hls_playlist_type vod);
    my @dash = (qw(-c copy -use_timeline 0 -init_seg_name init-$RepresentationID$.mp4 -media_seg_name $RepresentationID$-$Number$.m4s -map 0:v));
    succeed(@FFMPEG, '-i', $clip,
        @hls,  '-hls_segment_filename', "$html/hls/one-%d.ts", "$html/hls/one.m3u8",
        @hls,  '-hls_key_info_file', $t->dir . '/key-info', "$html/aes/main.m3u8",
        @hls,  qw(-hls_flags single_file), "$html/ranges/main.m3u8",
        @dash, qw(-map 0:v -map 0:a -seg_duration 1), "$html/mp4/main.mpd",
        @dash, qw(-seg_duration 0.5), "$html/parts/main.mpd",
        qw(-c copy -seg_duration 1 -single_file 1 -single_file_name $RepresentationID$.mp4), "$html/single/ranges.mpd",
        qw(-c copy -an -frag_duration 1000000 -movflags dash+global_sidx+skip_trailer), "$html/single/indexed.mp4");
    return;
}

# Gives a file of the clip a second path.
sub place {
    my ($t, %paths) = @_;
    for my $path (keys %paths) {
        make_path($t->dir . '/html' . $path =~ s{[^/]*$}{}r);
        link $t->dir . "/html$paths{$path}", $t->dir . "/html$path" or die "$path: $!\n";
    }
    return;
}

# $segment has a %d for the numbers from $first.
sub media_playlist {
    my ($segment, $first, $init) = @_;
    return join '', "#EXTM3U\n#EXT-X-VERSION:6\n#EXT-X-TARGETDURATION:1\n#EXT-X-PLAYLIST-TYPE:VOD\n", ($init ? qq(#EXT-X-MAP:URI="$init"\n) : ()),
        (map { "#EXTINF:1.0,\n" . $segment =~ s/%d/$_/r . "\n" } $first .. $first + 3), "#EXT-X-ENDLIST\n";
}

# Unless told that there are no captions, Shaka Player looks for them even in a segment that has no URL yet.
sub variant {
    my ($url, $more) = @_;
    return qq(#EXT-X-STREAM-INF:BANDWIDTH=50000,CODECS="$VIDEO,$AUDIO",RESOLUTION=64x48,CLOSED-CAPTIONS=NONE) . ($more // '') . "\n$url\n";
}

sub hls_layouts {
    my ($t) = @_;
    place($t, map { ("/top-$_.ts" => "/hls/one-$_.ts", "/k/film_lo.mp4/seg-$_-v1-a1.ts" => "/hls/one-$_.ts") } 0 .. 3);
    for (['video', 0], ['audio', 2]) {
        my ($kind, $track) = @$_;
        place($t, "/film/$kind/init.mp4" => "/mp4/init-$track.mp4", map { ("/film/$kind/$_.m4s" => "/mp4/$track-$_.m4s") } 1 .. 4);
        $t->write("html/film/$kind/index.m3u8" => media_playlist('%d.m4s', 1, 'init.mp4'));
    }
    $t->write(
        'html/top.m3u8'            => media_playlist('top-%d.ts', 0),
        'html/rooted/main.m3u8'    => "#EXTM3U\n" . variant('/rooted/low/index.m3u8'),
        'html/rooted/low/index.m3u8' => media_playlist('/hls/one-%d.ts', 0),
        'html/absolute/main.m3u8'  => media_playlist('{origin}/hls/one-%d.ts', 0),
        'html/query/main.m3u8'     => "#EXTM3U\n" . variant('index.m3u8?title=a%20b,c&at=1'),
        'html/query/index.m3u8'    => media_playlist('../hls/one-%d.ts?title=a%20b,c&at=1', 0),
        'html/live/master.m3u8'    => "#EXTM3U\n" . variant('index.m3u8'),
        'html/live/fast.m3u8'      => "#EXTM3U\n" . variant('parts.m3u8') =~ s/,$AUDIO//r,
        'html/k/film_,lo,hi,.mp4.urlset/master.m3u8' => "#EXTM3U\n" . variant('{origin}/k/film_lo.mp4/index-v1-a1.m3u8'),
        'html/k/film_lo.mp4/index-v1-a1.m3u8'        => media_playlist('{origin}/k/film_lo.mp4/seg-%d-v1-a1.ts', 0),
        'html/film/video/main.m3u8' => <<'END' . variant('index.m3u8', ',AUDIO="audio",SUBTITLES="text"'),
#EXTM3U
#EXT-X-MEDIA:TYPE=AUDIO,GROUP-ID="audio",NAME="en",LANGUAGE="en",DEFAULT=YES,AUTOSELECT=YES,URI="../audio/index.m3u8"
#EXT-X-MEDIA:TYPE=SUBTITLES,GROUP-ID="text",NAME="en",LANGUAGE="en",DEFAULT=YES,AUTOSELECT=YES,URI="../text/index.m3u8"
END
        'html/film/text/index.m3u8' => media_playlist('%d.vtt', 1),
        (map { ("html/film/text/$_.vtt" => sprintf "WEBVTT\n\n00:00:0%d.000 --> 00:00:0%d.000\nLine $_\n", $_ - 1, $_) } 1 .. 4),
        map { ("html/parts/whole-$_.m4s" => join '', map { slurp($t->dir . "/html/parts/0-$_.m4s") } 2 * $_ + 1, 2 * $_ + 2) } 0 .. 3,
    );
    return (
        ['flat',       '/hls/one.m3u8',        qr{/hls/one-3.ts}],
        ['top-level',  '/top.m3u8',            qr{/top-3.ts}],
        ['rooted',     '/rooted/main.m3u8',    qr{/rooted/low/index.m3u8}, qr{/hls/one-3.ts}],
        ['absolute',   '/absolute/main.m3u8',  qr{/hls/one-3.ts}],
        ['urlset',     '/k/film_,lo,hi,.mp4.urlset/master.m3u8', qr{/k/film_lo.mp4/index}, qr{/k/film_lo.mp4/seg-3}],
        ['aes',        '/aes/main.m3u8',       qr{/keys/aes}, qr{/aes/main3.ts}],
        ['hls-ranges', '/ranges/main.m3u8',    qr{^206 /ranges/main.ts}],
        ['hls-query',  '/query/main.m3u8',     qr{/query/index.m3u8\?.*title=}, qr{/hls/one-3.ts\?.*title=}],
        ['renditions', '/film/video/main.m3u8', (map { (qr{/film/$_/init.mp4}, qr{/film/$_/4.m4s}) } qw(video audio)), qr{/film/text/\d.vtt}],
    );
}

sub manifest {
    return qq(<?xml version="1.0"?>\n<MPD xmlns="urn:mpeg:dash:schema:mpd:2011" profiles="urn:mpeg:dash:profile:isoff-live:2011")
        . qq( type="static" mediaPresentationDuration="PT4S" minBufferTime="PT1S">\n<Period id="0">\n@_\n</Period>\n</MPD>\n);
}

# An adaptation set that holds $shared, and a representation for each of @tracks.
sub video_set {
    my ($shared, @tracks) = @_;
    return join "\n", qq(<AdaptationSet contentType="video" mimeType="video/mp4">$shared),
        (map {qq(<Representation id="$_" bandwidth="2${_}000" codecs="$VIDEO" width="64" height="48"/>)} @tracks), '</AdaptationSet>';
}

sub dash_layouts {
    my ($t) = @_;
    my $audio = qq(<AdaptationSet contentType="audio" mimeType="audio/mp4"><Representation id="2" bandwidth="16000" codecs="$AUDIO"/></AdaptationSet>);
    my $inside = sub { video_set('', 0) =~ s{/>}{>$_[0]</Representation>}r };
    for my $track (0, 1) {
        place($t, map { ("/timed/2${track}000/" . ($_ - 1) * 1000 . '.m4s' => "/mp4/$track-$_.m4s") } 1 .. 4);
    }
    my $indexed = slurp($t->dir . '/html/single/indexed.mp4');
    my $index   = index($indexed, 'sidx') - 4;
    my ($init_end, $index_end) = ($index - 1, $index - 1 + unpack 'N', substr $indexed, $index);
    $t->write(
        'html/dash/number.mpd' => manifest('<BaseURL>../mp4/</BaseURL>',
            '<SegmentTemplate duration="1" startNumber="1" initialization="init-$RepresentationID$.mp4" media="$RepresentationID$-$Number$.m4s"/>',
            video_set('', 0, 1), $audio),
        'html/dash/time.mpd' => manifest(video_set(
            '<SegmentTemplate timescale="1000" initialization="/mp4/init-$RepresentationID$.mp4" media="/timed/$Bandwidth$/$Time$.m4s">'
                . '<SegmentTimeline><S t="0" d="1000" r="3"/></SegmentTimeline></SegmentTemplate>', 0, 1)),
        'html/dash/query.mpd' => manifest(video_set(
            '<SegmentTemplate duration="1" startNumber="1" initialization="../mp4/init-0.mp4" media="../mp4/0-$Number$.m4s?title=a,b&amp;n=$Number%03d$"/>', 0)),
        'html/dash/list.mpd' => manifest($inside->(join '', '<SegmentList duration="1"><Initialization sourceURL="../mp4/init-0.mp4"/>',
            (map {qq(<SegmentURL media="../mp4/0-$_.m4s"/>)} 1 .. 4), '</SegmentList>')),
        'html/single/indexed.mpd' => manifest($inside->(
            qq(<BaseURL>indexed.mp4</BaseURL><SegmentBase indexRange="$index-$index_end"><Initialization range="0-$init_end"/></SegmentBase>))),
    );
    return (
        ['number',      '/dash/number.mpd',    qr{/mp4/init-[01]}, qr{/mp4/[01]-4.m4s}, qr{/mp4/init-2}, qr{/mp4/2-4.m4s}],
        ['time',        '/dash/time.mpd',      qr{/mp4/init-[01]}, qr{/timed/2[01]000/3000.m4s}],
        ['dash-query',  '/dash/query.mpd',     qr{/mp4/0-4.m4s\?.*n=004}],
        ['list',        '/dash/list.mpd',      qr{/mp4/init-0}, qr{/mp4/0-4.m4s}],
        ['dash-ranges', '/single/ranges.mpd',  qr{^206 /single/0.mp4}, qr{^206 /single/1.mp4}],
        ['indexed',     '/single/indexed.mpd', qr{^206 /single/indexed.mp4}],
    );
}

# Only a reload names their last segment.
sub live_layouts {
    return (
        ['live-media',    '/live/index.m3u8',  qr{/hls/one-3.ts}],
        ['live-master',   '/live/master.m3u8', qr{/live/index.m3u8}, qr{/hls/one-3.ts}],
        ['live-parts',    '/live/fast.m3u8',   qr{/live/parts.m3u8\?.*_HLS_msn=}, qr{/parts/0-\d.m4s}],
        ['live-dash',     '/live/main.mpd',    qr{/timed/20000/3000.m4s}],
        ['live-location', '/live/moving.mpd',  qr{/timed/20000/3000.m4s}],
    );
}

1;
