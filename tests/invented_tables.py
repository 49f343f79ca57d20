"""Small tables in the layouts of agencies. Every place and number is invented."""

REGIONS = """date,region,region_code,age,cases
2024-03-14,Lornia,0,all,30
2024-03-14,Eastmoor,7,all,20
2024-03-14,Eastmoor,7,child,5
2024-03-14,Westfen,9,all,10
2024-03-15,Lornia,0,all,44
2024-03-15,Eastmoor,7,all,28
2024-03-15,Eastmoor,7,child,8
2024-03-15,Westfen,9,all,16
"""
LOCATIONS = """date,location,location_name,value
2024-03-16,01,Eastmoor,20
2024-03-16,02,Westfen,10
2024-03-16,LO,Lornia,30
2024-03-23,01,Eastmoor,28
2024-03-23,02,Westfen,16
2024-03-23,LO,Lornia,44
"""
COUNTIES = """date,county,state,fips,cases
2024-03-14,Ash,Eastmoor,01001,1
2024-03-14,Unknown,Eastmoor,,2
2024-03-14,Ash,Westfen,02001,4
2024-03-15,Ash,Eastmoor,01001,8
2024-03-15,Unknown,Eastmoor,,16
2024-03-15,Ash,Westfen,02001,32
"""
ACROSS = """Province/State,Country/Region,Lat,Long,3/12/24,3/13/24,3/14/24,3/15/24
,Lornia,10.5,20.25,1,4,9,17
North Isle,Veldara,-3.5,40.0,0,2,3,7
,Veldara,-5.0,41.5,10,25,52,70
"""
SEASON = """season,mmwr_year,mmwr_week,cases
2022-23,2022,51,80
2022-23,2022,52,131
2022-23,2023,1,150
2022-23,2023,2,112
"""
NO_WEEK_53 = "year,week,cases\n2015,50,90\n2015,51,140\n2015,52,210\n2016,1,305\n2016,2,280"
WEEK_53 = "year,week,cases\n2025,51,140\n2025,52,210\n2025,53,305\n2026,1,280\n2026,2,190"
LINE_LIST = """id,age,onset
1,34,2024-03-14
2,8,2024-03-16
3,61,2024-03-16
4,27,2024-03-17
5,45,2024-03-17
6,19,2024-03-17
"""


def table(header, labels, counts=None):
    counts = range(1, len(labels) + 1) if counts is None else counts
    return f"{header},cases\n" + "".join(f"{t},{n}\n" for t, n in zip(labels, counts, strict=True))
